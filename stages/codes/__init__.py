"""Channel codes: their encoders, their bit orders and their decoders."""
