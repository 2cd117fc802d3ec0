"""From a preamble that has been found to the tones of its users, in whatever format it has."""
