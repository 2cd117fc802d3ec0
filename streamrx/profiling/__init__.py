"""Latency and throughput, from a run's trace."""
