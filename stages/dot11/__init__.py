"""What all of IEEE 802.11's OFDM formats share. Clause numbers are those of IEEE 802.11-2016."""
