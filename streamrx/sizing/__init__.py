"""Choosing a design: the SNR that each needs, against its latency in modelled hardware."""
