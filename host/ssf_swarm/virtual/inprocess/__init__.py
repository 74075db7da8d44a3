"""`virtual` boards: the firmware under CPython, in this process, on simulated time."""
