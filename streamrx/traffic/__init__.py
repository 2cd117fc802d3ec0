"""Made-up traffic, and the channels that it goes through."""
