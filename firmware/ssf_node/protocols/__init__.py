"""The built-in protocols, one file each, found by name. See protocol_spec/protocols.md."""
