"""Prints results on standard output, and progress, warnings and errors on standard error."""

import json
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ssf_swarm.errors import InputError
from ssf_swarm.files.output import claimed, claimed_new
from ssf_swarm.files.text import printable

if TYPE_CHECKING:
    from ssf_swarm.live.terminal import LiveView

LOG_HINT = "For the log, run it again with -v, or with --log FILE."
_OPTIONAL = ("name", "battery_mv")  # Columns that are left out if no board has a value.

claims = ExitStack()
"""Locks on the folders that the running command writes to. `main` releases them."""


def say(text: str) -> None:
    # Look up sys.stderr each time: a live view replaces it, to print such lines above itself.
    print(printable(text), file=sys.stderr, flush=True)


def live() -> "LiveView":
    from rich.console import Console

    from ssf_swarm.live.terminal import LiveView

    return LiveView(Console(stderr=True))


def emit(as_json: bool, document: dict[str, Any], *lines: str) -> None:
    text = json.dumps(document, allow_nan=False) if as_json else printable("\n".join(lines))
    typer.echo(text)


def emit_boards(as_json: bool, rows: list[dict[str, Any]], columns: str) -> None:
    """Print a table of boards and their errors. Exits with status 1 if any board failed."""
    names = [name for name in columns.split() if name not in _OPTIONAL or _any(rows, name)]
    body = [[row.get(name) for name in names] for row in rows]
    emit(as_json, {"boards": rows}, table([names, *body]))
    for row in rows:
        if not row["ok"]:
            say(f"error: {row['error']}")
    if not all(row["ok"] for row in rows):
        say(LOG_HINT)
        raise typer.Exit(1)


def _any(rows: list[dict[str, Any]], column: str) -> bool:
    return any(row.get(column) is not None for row in rows)


def table(rows: Iterable[Sequence[object]]) -> str:
    cells = [[_shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _shown(cell: object) -> str:
    if isinstance(cell, list):
        return ",".join(cell) or "-"
    return "-" if cell is None else str(cell)


def matrix(name: str, rows: Iterable[Iterable[float]]) -> str:
    return "\n".join([f"{name} =", *("  " + "  ".join(f"{x:.4f}" for x in row) for row in rows)])


def fresh_folder(out: Path | str | None, kind: str) -> Path:
    """`out`, or a new folder under runs/. It is locked until this command ends."""
    stem = Path("runs", f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}")
    return claims.enter_context(claimed_new(stem) if out is None else claimed(Path(out)))


def confirm(question: str, otherwise: str, yes: bool) -> None:
    if not yes:
        if not sys.stdin.isatty():
            raise InputError(f"{otherwise}: there is no terminal to ask on. Add --yes.")
        typer.confirm(question, abort=True, err=True)


def shares_in_words(shares: Sequence[float]) -> str:
    held = ", ".join(f"{share:.1%} held {opinion}" for opinion, share in enumerate(shares[:-1]))
    return f"At the end, {held}, and {shares[-1]:.1%} were undecided."
