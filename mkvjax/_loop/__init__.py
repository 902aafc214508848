"""Time, clouds and devices."""
