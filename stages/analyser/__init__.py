"""A signal analyser: how good a frame's sender is, from the input's own samples."""
