"""`micropython` boards: the firmware on MicroPython's Unix port, in real time."""
