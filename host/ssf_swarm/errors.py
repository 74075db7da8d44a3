"""What can go wrong. Every message names the thing, the cause and the way out."""

import warnings


class SwarmError(Exception):
    """The root of every failure that ssf-swarm expects."""


class InputError(SwarmError, ValueError):
    """The caller asked for something impossible or unreadable. Nothing was changed."""


class BoardError(SwarmError):
    """Boards, ports or the Bluetooth adapter did not do what was needed."""


class SwarmWarning(UserWarning):
    """The work goes on, but its result may not be what the caller expects."""


def warn(message: str) -> None:
    warnings.warn(message, SwarmWarning, stacklevel=3)
