"""Each module here is one protocol, under the module's name, and holds it as `PROTOCOL`."""
