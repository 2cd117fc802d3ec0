"""IEEE 802.11 OFDM at 20 MHz. Clause numbers are those of IEEE 802.11-2016."""
