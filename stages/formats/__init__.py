"""Frame formats, each a file of tables, and the transmitter that reads them."""
