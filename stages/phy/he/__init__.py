"""802.11ax (clause 27): its resource units, training, signal fields and triggers, and the `Phy` of them all."""
