"""Frames that several finders hear: one for each separate radio, or for each subchannel of a wide channel.

`agreement` notices that antennas are on separate radios, and `aligner` then reads them. `wide` reads a wide
channel. Both ask `matching` whether two branches have the same frame, and have `combining` make one burst.
"""
