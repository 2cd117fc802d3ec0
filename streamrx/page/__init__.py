"""`decode --html`: what a run keeps for its page, in bounded memory, and the page."""
