"""The entry points, and what chooses their runs."""
