"""Simulated Bluetooth: a board's stack, the host's adapter, and the connection between them."""
