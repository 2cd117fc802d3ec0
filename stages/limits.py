"""Limits of size. This loads nothing, so that options can be checked before numpy is."""

BANDWIDTHS = (5, 10, 20, 40, 80, 160)
"""Of a channel, in MHz."""
CHIP_RATE = 11e6
"""Of 802.11b, in Hz."""
RATE_TOLERANCE = 1e-3
"""A radio reads its rate back as its clock makes it, which may be a little under a channel's width."""
EVERYWHERE = range(-(1 << 61), 1 << 61)
"""All positions in a stream."""
MAX_ANTENNAS = 8
BLOCK_PASS_ANTENNAS = 2
"""The most that the block pass reads."""
MAX_STREAMS = 8
"""Space-time streams: the most that any signal field can announce."""
MAX_LANES = 256
MAX_LAG = 1_000_000
"""The longest lag between antennas that is made up for, in samples at 20 MS/s."""
DEEPEST_FIFO = 4096
"""In messages, on a modelled chip."""
