"""The frame formats, each a file of tables, and what they share. Clauses are those of IEEE 802.11-2016."""
