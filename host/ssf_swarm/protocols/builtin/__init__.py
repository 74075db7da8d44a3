"""The built-in protocols. Each module is named for its protocol and exports it as `PROTOCOL`."""
