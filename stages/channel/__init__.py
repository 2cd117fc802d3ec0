"""What the air and the radios do to a frame."""
