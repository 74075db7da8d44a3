"""Runs the tests of one check_*.py under whichever Python this is, and prints how many passed.

A test that measures the heap is a generator, which yields where it needs garbage collected: the
31-bit build can collect only while no Python is running. See ../micropython31.mjs.
"""

import gc
import sys


def steps(check):
    module = __import__(check)
    names = [name for name in dir(module) if name.startswith("test_")]
    for name in names:
        yield from getattr(module, name)() or ()
        yield
    print(len(names), "checks under", sys.implementation.name)


if __name__ == "__main__":
    for _ in steps(sys.argv[1]):
        gc.collect()
