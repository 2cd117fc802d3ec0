"""A recording cut by time, so that several whole receivers can decode it at once."""
