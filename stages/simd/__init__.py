"""Compiled kernels, and the explicit vectors that they compute with."""
