"""The binary convolutional code, and its soft-in soft-out decoders, which take one OFDM symbol at a time."""
