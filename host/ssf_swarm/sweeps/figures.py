"""Draws a sweep's figures, and fits a slope to each line in them."""

import json
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import linregress

from ssf_swarm.files.output import write_text
from ssf_swarm.files.text import printable
from ssf_swarm.reports.style import LINES, MARKERS, default_style, new_figure, plain_axes, save

from .grid import Figure
from .run import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@default_style()
def plot_sweep(result: SweepResult) -> list[dict[str, Any]]:
    """Draw the sweep's figures into its folder, and return the slopes, also kept in `slopes.json`.

    A slope is fitted by least squares on the figure's own axes, with natural logarithms.
    """
    slopes = []
    for number, wanted in enumerate(result.sweep.figures or _default_figures(result), 1):
        source = "the reference" if result.sweep.on == "reference" else "virtual boards"
        title = printable(f"{result.sweep.title or 'Sweep'} ({source})")
        figure = new_figure(height=3.8)
        axes = plain_axes(figure, title, wanted.x, wanted.y)
        styles = zip(
            cycle(LINES), cycle(MARKERS), _lines(result.rows, wanted).items(), strict=False
        )
        for colour, marker, (name, (xs, ys)) in styles:
            label = name
            fit = _fit(xs, ys, wanted.log)
            if fit and wanted.fit:
                slopes.append({"figure": number, "x": wanted.x, "y": wanted.y, "line": name} | fit)
                label = f"{name}{': ' if name else ''}slope {fit['slope']:.2f} ± {fit['error']:.2f}"
            axes.plot(xs, ys, marker=marker, color=colour, label=label.replace("$", r"\$"))
            if fit:  # Only then are the values known to suit logarithmic axes.
                axes.set(xscale="log", yscale="log" if wanted.log == "xy" else "linear")
        _tick_plainly(axes)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(frameon=False, fontsize=9)
        save(figure, result.folder / f"figure-{number}", ("svg", "pdf", "png"))
    write_text(result.folder / "slopes.json", json.dumps(slopes, indent=1))
    return slopes


def _tick_plainly(axes: "Axes") -> None:
    """Tick a short logarithmic axis at 1, 2 and 5, since matplotlib's own labels overlap there."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axes.get_xlim()
    if axes.get_xscale() == "log" and high / low < 100:
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")


def _default_figures(result: SweepResult) -> list[Figure]:
    sweep = result.sweep
    varied = list(dict.fromkeys([*sweep.grid, *(key for case in sweep.cases[:1] for key in case)]))
    if not varied:
        return []
    x = max(varied, key=lambda key: len({str(row[key]) for row in result.rows}))
    searched = sweep.measure == "least_m"
    by = [key for key in sweep.grid if key != x]
    return [
        Figure(x=x, y="m" if searched else "success_rate", by=by, log="xy" if searched else "none")
    ]


def _lines(rows: list[dict[str, Any]], wanted: Figure) -> dict[str, tuple[list[Any], list[Any]]]:
    lines: dict[str, tuple[list[Any], list[Any]]] = {}
    for row in rows:
        if row[wanted.x] is not None and row[wanted.y] is not None:
            name = printable(", ".join(f"{key} = {row[key]}" for key in wanted.by))
            for values, key in zip(
                lines.setdefault(name, ([], [])), (wanted.x, wanted.y), strict=True
            ):
                numeric = isinstance(row[key], int | float)
                values.append(row[key] if numeric else printable(str(row[key])).replace("$", r"\$"))
    return lines


def _fit(xs: list[Any], ys: list[Any], log: str) -> dict[str, float] | None:
    if log == "none" or len(set(xs)) < 3 or any(isinstance(v, str) for v in xs + ys):
        return None
    if min(xs + (ys if log == "xy" else [])) <= 0:
        return None
    fit = linregress(np.log(xs), np.log(ys) if log == "xy" else ys)
    return {"slope": float(fit.slope), "error": float(np.nan_to_num(fit.stderr))}
