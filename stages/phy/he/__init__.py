"""802.11ax (clause 27): its resource units, training, signal fields, triggers and `Phy`."""
