"""The host's side of each protocol: planning, simulation, and what the verdict compares.

Other code uses the `Protocol` interface, and never branches on a protocol's name.
"""
