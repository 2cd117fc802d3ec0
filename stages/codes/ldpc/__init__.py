"""The low-density parity-check codes, and their decoders."""
