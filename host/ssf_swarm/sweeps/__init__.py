"""Parameter sweeps: a grid of settings, measured on the reference simulator or on boards."""
