"""What all plots share, and the picture of a frame."""
