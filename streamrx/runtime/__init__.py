"""Actors, their placement in processes and their supervision."""
