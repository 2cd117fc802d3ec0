"""Modelled time: what a piece of work would cost in hardware, and the clocks that add those costs up."""
