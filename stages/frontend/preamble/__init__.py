"""Finding a frame, and tuning to it by its short and long training."""
