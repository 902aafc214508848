"""A law's motion on a mesh, its rest, and its return to that."""
