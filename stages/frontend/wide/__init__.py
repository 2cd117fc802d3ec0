"""Channels of 40 MHz and more, which hold frames of any width in any of their subchannels."""
