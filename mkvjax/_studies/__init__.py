"""Configs, output folders and sweeps."""
