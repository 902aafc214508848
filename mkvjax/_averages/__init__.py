"""From sums to a result."""
