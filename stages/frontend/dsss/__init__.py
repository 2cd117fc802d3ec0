"""802.11b, from samples to bytes. It has no code to iterate on, so it never enters the pipeline."""
