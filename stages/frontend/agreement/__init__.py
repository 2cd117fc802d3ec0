"""Whether antennas share an oscillator and a start, and whether two of them heard the same frame."""
