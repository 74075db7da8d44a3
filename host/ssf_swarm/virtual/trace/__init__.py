"""Replay of a recorded channel: simulated boards take each link's delivery rate from a trace."""

from .replay import TRACE_FILE, TracePlayback, describe, open_replay

__all__ = ["TRACE_FILE", "TracePlayback", "describe", "open_replay"]
