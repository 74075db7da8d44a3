"""Rehearsal on a recorded channel: simulated boards take their links from a trace."""

from .replay import Replay, describe, open_replay

__all__ = ["Replay", "describe", "open_replay"]
