"""Fixed point: the formats of the links' fields, rounding to them, and the arithmetic that is exact."""
