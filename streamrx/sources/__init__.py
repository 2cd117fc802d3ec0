"""Where IQ samples come from."""
