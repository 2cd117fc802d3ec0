"""The actors, and the process that holds some of them."""
