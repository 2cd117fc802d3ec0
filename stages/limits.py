"""Limits of size. This loads nothing, so that options can be checked before numpy is."""

MAX_ANTENNAS = 8
MAX_LANES = 256
MAX_LAG = 1_000_000
"""The longest lag between antennas that is made up for, in samples at 20 MS/s."""
