"""What is asked of the grid: a stationary average, a curve, or the slopes of either."""
