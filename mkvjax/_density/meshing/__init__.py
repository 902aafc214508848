"""Finds the box and the elements that some laws need."""
