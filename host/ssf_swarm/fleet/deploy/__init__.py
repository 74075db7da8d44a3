"""Putting the firmware on boards: flashing by cable, and updates over any link."""
