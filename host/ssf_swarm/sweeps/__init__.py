"""A grid of settings, on the reference or on virtual boards."""
