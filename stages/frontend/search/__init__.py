"""Finding a preamble, and tuning to it by its short and long training."""
