"""Renders a template and figures into one self-contained HTML file, escaping all text."""

from __future__ import annotations

import base64
import hashlib
import math
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from ssf_swarm.files.output import write_text
from ssf_swarm.files.text import printable

from .estimates import median
from .style import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE = "report.html"
FIGURES = "figures"


def save_figure(figure: Figure, folder: Path, name: str, png: bool) -> None:
    save(figure, folder / FIGURES / name, ("svg", "pdf", "png") if png else ("svg", "pdf"))


def embedded(folder: Path, name: str) -> str:
    """The SVG of a figure that was saved, as base64 for the page to embed."""
    return base64.b64encode((folder / FIGURES / f"{name}.svg").read_bytes()).decode()


def write_page(folder: Path, template: str, scripts: Iterable[str] = (), **values: Any) -> Path:
    write_text(folder / PAGE, render(template, scripts, **values))
    return folder / PAGE


def render(template: str, scripts: Iterable[str] = (), **values: Any) -> str:
    """Render a template. `scripts` are the package paths of the only JavaScript that may run."""
    code = "".join(files("ssf_swarm").joinpath(path).read_text("utf-8") for path in scripts)
    return _templates().get_template(template).render(script=code, **values)


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=ChoiceLoader([PackageLoader(name, "") for name in (__package__, "ssf_swarm")]),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
    )
    templates.filters.update(
        number=number,
        reached=reached,
        percent=percent,
        seconds=seconds,
        median=median,
        ranges=ranges,
        sha256=_sha256,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates


def number(value: float) -> str:
    return f"{round(value, 4):z.4g}"


def reached(seconds: Iterable[float]) -> int:
    return sum(map(math.isfinite, seconds))


def percent(share: float | None) -> str:
    """Format a share as a percentage, never rounding up to 100%."""
    return "–" if share is None else f"{min(round(100 * share, 1), 99.9 if share < 1 else 100):g}%"


def seconds(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return "not reached" if math.isinf(value) else f"{value:z.2f} s"


def ranges(numbers: list[int]) -> str:
    """Format sorted numbers as ranges: [0, 1, 2, 5] becomes "0–2, 5"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0])]
    return ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _shown(value: Any) -> Any:
    """Escape control characters in every string, since a record may come from someone else."""
    return printable(value) if type(value) is str else value


def _sha256(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
