"""Boards reached over Bluetooth Low Energy, through bleak."""
