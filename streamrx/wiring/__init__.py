"""The actors of a run, the processes that hold them, and what they say to each other."""
