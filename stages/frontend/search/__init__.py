"""Finding an OFDM burst, and tuning to it by its short and long training."""
