"""P, m and the forecast for a measured channel."""
