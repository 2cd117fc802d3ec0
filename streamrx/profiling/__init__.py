"""`profile`: sessions run under a chosen load, and their report. `timing/` makes the figures."""
