"""What a fleet has been through since the first contact, or since its last run ended."""

from dataclasses import dataclass


@dataclass
class Session:
    began: float
    """On the fleet's clock."""
    calibrating_s: float = 0.0
    strangers: list[str] | None = None
    """Senders of our swarm that are none of the fleet's boards; None until boards have listened."""
