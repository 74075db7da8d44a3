"""Boards on serial ports, and on URLs that stand for one."""
