"""Typed links between actors: ZeroMQ under trio, carrying msgpack. Nothing here knows of radio."""
