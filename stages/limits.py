"""Limits of size. This loads nothing, so that options can be checked before numpy is."""

MAX_ANTENNAS = 8
MAX_LANES = 256
