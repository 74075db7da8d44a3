"""The reference simulator, against which boards are judged. Its engines run any protocol.

It shares no protocol code with the firmware, so that a bug in one shows as a difference.
"""
