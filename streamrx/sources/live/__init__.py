"""Samples that arrive in their own time."""
