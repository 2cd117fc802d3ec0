"""Radios and recordings as capture interfaces of Wireshark. Only a capture imports anything heavy."""
