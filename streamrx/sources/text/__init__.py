"""Samples written as text, as by a spreadsheet or an instrument."""
