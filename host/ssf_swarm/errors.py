"""The package's exceptions and warnings. Each message names the thing, the cause and the fix."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum, auto

from .log import Log

_log = Log(__name__)


class Reason(StrEnum):
    """Why something failed, for code to test. Messages may be reworded, and these stay."""

    OTHER = auto()
    BAD_INPUT = auto()

    # The port, or the Bluetooth adapter.
    NO_PORT = auto()
    PORT_BUSY = auto()
    PERMISSION_DENIED = auto()
    UNPLUGGED = auto()
    NO_ADAPTER = auto()

    # Reaching a board.
    NO_ANSWER = auto()
    TOO_SLOW = auto()
    WRONG_KEY = auto()
    IN_A_TRIAL = auto()

    # What is installed on it.
    NO_MICROPYTHON = auto()
    NO_FIRMWARE = auto()
    FIRMWARE_RAISED = auto()
    FIRMWARE_TOO_OLD = auto()
    USER_CODE_RAISED = auto()
    ROLLED_BACK = auto()

    # Its replies.
    BAD_REPLY = auto()
    REFUSED = auto()
    DIGEST_DIFFERS = auto()
    FLASH_FULL = auto()

    # The swarm.
    DEAF = auto()
    MUTE = auto()
    NOT_CALIBRATED = auto()
    TOO_FEW_BOARDS = auto()


class SwarmError(Exception):
    """The root of every failure that ssf-swarm expects. Its `reason` is a `Reason`."""

    reason = Reason.OTHER


class InputError(SwarmError, ValueError):
    """The caller asked for something impossible or unreadable. Nothing was changed."""

    reason = Reason.BAD_INPUT


class BoardError(SwarmError):
    """Boards, ports or the Bluetooth adapter did not do what was needed."""

    def __init__(self, message: str = "", reason: Reason = Reason.OTHER) -> None:
        super().__init__(message)
        self.reason = reason

    def caused_by(self, cause: BaseException | None) -> "BoardError":
        """Set the cause, as `raise … from` would, on an error that is stored instead of raised."""
        self.__cause__ = cause
        return self


class SwarmWarning(UserWarning):
    """The work goes on, but its result may not be what the caller expects."""


def warn(message: str) -> None:
    _log.info("warning: %s", message)
    warnings.warn(message, SwarmWarning, stacklevel=3)


@contextmanager
def logged(log: Log, what: str, *errors: type[Exception]) -> Iterator[None]:
    """Log and suppress `errors`, by default any SwarmError. For a step that may safely fail."""
    caught = errors or (SwarmError,)
    try:
        yield
    except caught as error:
        log.info("%s failed: %r", what, error)
