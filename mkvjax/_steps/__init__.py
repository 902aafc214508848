"""One step of one cloud, or of coupled ones."""
