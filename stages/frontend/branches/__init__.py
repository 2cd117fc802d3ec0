"""Frames that are put together from several views: separate radios, or a wide channel's subchannels."""
