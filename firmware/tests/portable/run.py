"""Runs the tests of one check_*.py under whichever Python this is, and prints how many passed."""

import sys

module = __import__(sys.argv[1])
names = [name for name in dir(module) if name.startswith("test_")]
for name in names:
    getattr(module, name)()
print(len(names), "checks under", sys.implementation.name)
