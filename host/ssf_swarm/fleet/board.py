"""One board as the host knows it: who it is, where it is, and why it failed if it did."""

import re
from dataclasses import asdict, dataclass
from typing import Any

from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.log import Log

from .chips import kind_of, reserved_pins

# Abilities that follow from the firmware's version, and that `hello` does not list.
_BY_VERSION = {"rounds": "0.3.0", "idle": "0.3.0", "says_hooked": "0.3.0"}

_log = Log(__name__)


@dataclass(frozen=True)
class Identity:
    id: str
    firmware: str
    keyed: bool
    build: str
    platform: str
    micropython: str
    chip: str
    abilities: tuple[str, ...] = ()
    """The firmware's features, as listed in protocol_spec/control.md. Early 0.1.0 has none."""

    def is_at_least(self, version: str) -> bool:
        """Whether the firmware is of this version, or a later one."""
        ours, theirs = ([int(n) for n in re.findall(r"\d+", it)] for it in (self.firmware, version))
        return ours >= theirs

    @property
    def kind(self) -> str:
        """`hardware`, `virtual`, `micropython` or `unknown`.

        This comes from what the board reports, since a simulated board can be on a serial port too.
        """
        return kind_of(self.platform, self.chip)


@dataclass(frozen=True)
class HookState:
    """What a board says of its hook."""

    present: bool = False
    sha256: str | None = None
    """The hash of the hook that the board runs. None if it has none, or the hook has failed."""
    failure: str | None = None
    """Why the board has dropped its hook, until it is restarted."""


@dataclass(eq=False)
class Board:
    """A board, or a port on which one was expected. `id` is None until it has answered."""

    port: str
    id: str | None = None
    identity: Identity | None = None
    error: str | None = None
    excluded: bool = False
    banner: tuple[str, str] | None = None
    """MicroPython's version and chip, for a board that runs MicroPython without our firmware."""
    cohort: str | None = None
    """The name shared by the boards that were last started together. Stop tokens derive from it."""
    failure: BoardError | None = None
    """The exception behind `error`. Its `__cause__` is what bleak or pyserial raised, if any."""
    name: str | None = None
    """As `set_name` stored it on the board."""
    retries: int = 0
    """How many commands had to be repeated, or connections made again."""
    hook: HookState | None = None
    """None until the board was asked."""

    @property
    def ok(self) -> bool:
        return self.identity is not None and self.error is None

    def __str__(self) -> str:
        if self.name:
            return f"board {self.name} ({self.id}, {self.port})"
        return f"board {self.id} ({self.port})" if self.id else f"port {self.port}"

    def can(self, ability: str) -> bool:
        if self.identity is None:
            return False
        if ability in _BY_VERSION:
            return self.identity.is_at_least(_BY_VERSION[ability])
        return ability in self.identity.abilities

    @property
    def reason(self) -> Reason | None:
        """Why the board failed, in a form that code can test. None if it has not failed."""
        return None if self.error is None else self.failure.reason if self.failure else Reason.OTHER

    def fail(self, cause: BoardError | str) -> None:
        """Mark the board as failed until it answers again. `error` is its name, then `cause`."""
        self.failure = BoardError(cause) if isinstance(cause, str) else cause
        self.error = f"{self} {cause}"
        _log.failure(self.id or self.port, self.error, self.failure.__cause__)

    def exclude(self, cause: BoardError | str) -> None:
        """Leave the board out for good, even if it answers."""
        self.fail(cause)
        self.excluded = True

    def recover(self) -> None:
        if self.error:
            _log.info("%s answers again", self)
        self.error = self.failure = None

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"id": self.id, "name": self.name}
        summary |= {"ok": self.ok, "port": self.port}
        if self.identity:
            summary |= asdict(self.identity) | {"kind": self.identity.kind}
            if self.hook:
                summary |= {"hook_sha256": self.hook.sha256, "hook_failed": bool(self.hook.failure)}
        elif self.banner:
            summary |= {"micropython": self.banner[0], "chip": self.banner[1], "firmware": None}
        return summary | ({"error": self.error, "reason": self.reason} if self.error else {})


def check_pins(boards: list[Board], pins: tuple[int, ...]) -> None:
    """Raise InputError for a pin that a board's console, flash or radio uses.

    Such a pin in the stored settings would break every later boot.
    """
    for board in boards:
        chip = board.identity.chip if board.identity else ""
        if taken := reserved_pins(chip).intersection(pins):
            raise InputError(
                f"pin {min(taken)} belongs to the console, flash or radio of {board}, a {chip}. "
                "Choose another; a Pico W's own LED is called LED."
            )
