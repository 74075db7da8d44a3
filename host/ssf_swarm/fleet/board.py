"""One board as the host knows it: who it is, where it is, and why it failed if it did."""

from dataclasses import asdict, dataclass
from typing import Any

from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.log import Log

from .chips import kind_of, reserved_pins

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
    """What it can do beyond early 0.1.0 firmware: see protocol_spec/control.md."""

    @property
    def kind(self) -> str:
        """Told by the board itself, so that a simulated one behind a port is not taken for real."""
        return kind_of(self.platform, self.chip)


@dataclass(eq=False)
class Board:
    """A board, or a port on which one was expected. `id` is None until it has answered."""

    port: str
    id: str | None = None
    identity: Identity | None = None
    error: str | None = None
    excluded: bool = False
    banner: tuple[str, str] | None = None
    """MicroPython's version and chip, where the firmware is not there to say."""
    cohort: str | None = None
    """The name shared by the boards last started with it, from which stop tokens are derived."""
    failure: BoardError | None = None
    """The exception behind `error`. Its `__cause__` is what bleak or pyserial raised, if any."""
    name: str | None = None
    """As `set_name` stored it on the board."""
    retries: int = 0
    """How many commands had to be repeated, or connections made again."""

    @property
    def ok(self) -> bool:
        return self.identity is not None and self.error is None

    def __str__(self) -> str:
        if self.name:
            return f"board {self.name} ({self.id}, {self.port})"
        return f"board {self.id} ({self.port})" if self.id else f"port {self.port}"

    def can(self, ability: str) -> bool:
        return self.identity is not None and ability in self.identity.abilities

    @property
    def reason(self) -> Reason | None:
        """Why it failed, for code to test."""
        return None if self.error is None else self.failure.reason if self.failure else Reason.OTHER

    def fail(self, cause: BoardError | str) -> None:
        """Mark it as failed until it answers again. The message is its name, then `cause`."""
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
        elif self.banner:
            summary |= {"micropython": self.banner[0], "chip": self.banner[1], "firmware": None}
        return summary | ({"error": self.error, "reason": self.reason} if self.error else {})


def check_pins(boards: list[Board], pins: tuple[int, ...]) -> None:
    """Refuse pins of the console, flash or radio: stored, they would break every later boot."""
    for board in boards:
        chip = board.identity.chip if board.identity else ""
        if taken := reserved_pins(chip).intersection(pins):
            raise InputError(
                f"pin {min(taken)} belongs to the console, flash or radio of {board}, a {chip}. "
                "Choose another; a Pico W's own LED is called LED."
            )
