"""Evidence that does not come from the levels, which share their guesses."""
