"""Soft-in soft-out decoders of the convolutional code, one OFDM symbol at a time."""
