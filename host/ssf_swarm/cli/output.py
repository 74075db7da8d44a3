"""Results on standard output; progress, warnings and errors on standard error."""

import json
import time
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import typer
from rich.console import Console

from ssf_swarm.files.text import printable
from ssf_swarm.report.live import LiveView

_stderr = Console(stderr=True)


def say(text: str) -> None:
    _stderr.out(printable(text), highlight=False)


def live() -> LiveView:
    return LiveView(_stderr)


def emit(as_json: bool, document: dict[str, Any], *lines: str) -> None:
    text = json.dumps(document, allow_nan=False) if as_json else printable("\n".join(lines))
    typer.echo(text)


def emit_boards(as_json: bool, rows: list[dict[str, Any]], columns: str) -> None:
    """A table of boards, and their errors. The command fails if any board did."""
    names = columns.split()
    body = [[row.get(name) for name in names] for row in rows]
    emit(as_json, {"boards": rows}, table([names, *body]))
    for row in rows:
        if not row["ok"]:
            say(f"error: {row['error']}")
    if not all(row["ok"] for row in rows):
        raise typer.Exit(1)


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
    if out is not None:
        return Path(out)
    stem = f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (Path("runs", stem + (f"-{number}" if number else "")) for number in count())
    return next(name for name in names if not name.exists())
