"""The user's equation on a mesh."""
