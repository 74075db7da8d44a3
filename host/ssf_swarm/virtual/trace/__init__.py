"""Rehearsal on a recorded channel: simulated boards take their links from a trace."""

from .replay import TracePlayback, describe, open_replay

__all__ = ["TracePlayback", "describe", "open_replay"]
