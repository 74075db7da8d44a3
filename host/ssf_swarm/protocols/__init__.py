"""All that the host knows of each protocol. Nothing outside a protocol's module asks its name."""
