"""From the data field's samples to its tones, in whatever format it has."""
