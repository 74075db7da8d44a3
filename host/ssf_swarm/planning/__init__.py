"""Chooses the artificial noise P and the window size m for a measured channel."""
