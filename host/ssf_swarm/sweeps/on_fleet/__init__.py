"""Sweeps whose points run in turn on one fleet."""
