"""The results of `ssf doctor`: a `Finding` for each check, gathered in a `Diagnosis`."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.fleet.board import Board
from ssf_swarm.fleet.names import label


@dataclass(frozen=True)
class Finding:
    name: str
    board: str | None
    """The board's id, or its port if it never answered. None for the host or the whole swarm."""
    ok: bool
    detail: str
    """What was measured and, if the check failed, what to do."""
    figure: str = "ok"
    """The measurement in a word or two, for a table."""
    warns: bool = False
    """Whether it passed with something that the user should know, as `detail` says."""


def finding(
    name: str,
    board: Board | None,
    figure: str,
    fact: str,
    problem: str | None,
    warning: str | None = None,
) -> Finding:
    """`problem` says what is broken and what to do. With none it passes, despite any `warning`."""
    who = (board.id or board.port) if board else None
    return Finding(
        name,
        who,
        problem is None,
        f"{fact} {problem or warning or ''}".strip(),
        figure,
        bool(warning and not problem),
    )


@dataclass(frozen=True)
class Diagnosis:
    checks: list[Finding]
    boards: list[Board] = field(default_factory=list)
    kind: str = ""
    seconds: float = 0.0
    """How long the checks took, on the fleet's clock."""
    channel: Calibration | None = None
    """Who heard whom."""

    @property
    def failures(self) -> list[Finding]:
        return [check for check in self.checks if not check.ok]

    @property
    def warnings(self) -> list[Finding]:
        return [check for check in self.checks if check.warns]

    @property
    def ok(self) -> bool:
        return not self.failures

    def subject(self, check: Finding) -> str:
        names = {board.id: board.name for board in self.boards}
        return label(check.board, names.get(check.board)) if check.board else "all"

    def grid(self) -> list[list[str]]:
        """A row for each board, and a column for each check."""
        rows: dict[str, dict[str, str]] = {}
        for check in (check for check in self.checks if check.board):
            cell = check.figure if check.ok else f"FAILED {check.figure}".removesuffix(" ok")
            rows.setdefault(self.subject(check), {})[check.name] = cell + " (!)" * check.warns
        names = list(dict.fromkeys(name for row in rows.values() for name in row))
        body = [[board, *(row.get(name, "-") for name in names)] for board, row in rows.items()]
        return [["board", *names], *body] if body else []

    def summary(self) -> dict[str, Any]:
        channel = self.channel
        return {
            "ok": self.ok,
            "kind": self.kind,
            "seconds": round(self.seconds, 1),
            "checks": [asdict(check) for check in self.checks],
            "boards": [board.summary() for board in self.boards],
            "heard": channel
            and {"boards": channel.boards, "shares": channel.heard.round(3).tolist()},
        }
