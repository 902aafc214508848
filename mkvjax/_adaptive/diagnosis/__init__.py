"""Finds out what kind of model it is, from a few large clouds that run for ever longer."""
