"""The record of who worked on what and when."""
