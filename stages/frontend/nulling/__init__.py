"""Using spare antennas against an interferer that was on the air before the frame."""
