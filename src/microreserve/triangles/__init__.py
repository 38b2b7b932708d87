"""Reserving from a run-off triangle."""
