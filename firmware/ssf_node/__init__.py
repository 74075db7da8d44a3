"""The firmware of one robot. `protocol_spec/` says what it must do; `node.py` ties it together."""

VERSION = "0.1.0"
