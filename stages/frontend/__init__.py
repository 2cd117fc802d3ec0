"""From IQ samples to frames of equalisable tones."""
