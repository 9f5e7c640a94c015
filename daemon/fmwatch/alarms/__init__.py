"""Findings over time become raised and cleared events."""
