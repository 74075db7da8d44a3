"""Runs an experiment from a file or flags, through one pipeline for every kind of board."""
