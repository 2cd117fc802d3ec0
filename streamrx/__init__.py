"""A streaming emulator of a pipelined turbo receiver for IEEE 802.11n MIMO-OFDM."""
