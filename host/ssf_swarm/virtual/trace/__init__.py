"""Replay of a recorded channel: simulated boards take each link's delivery rate from a trace."""

from .replay import TracePlayback, describe, open_replay

__all__ = ["TracePlayback", "describe", "open_replay"]
