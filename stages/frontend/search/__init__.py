"""Finding a burst, tuning to it by its short and long training, or telling that it is 802.11b."""
