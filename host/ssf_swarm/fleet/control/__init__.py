"""The control protocol, as conversations with one board. Nothing here does I/O."""
