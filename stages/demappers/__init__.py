"""Soft-in soft-out MIMO demappers."""
