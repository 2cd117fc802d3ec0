"""Using spare antennas against an interferer."""
