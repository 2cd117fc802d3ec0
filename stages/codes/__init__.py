"""Channel codes, as the transmitter and the decode chain see them."""
