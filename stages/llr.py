"""Log-likelihood ratios: ln P(1) / P(0), in float32, saturated at `LLR_LIMIT`."""

LLR_LIMIT = 64.0
