"""Draws a sweep's figures at a journal's column width, and fits a slope to each line in them."""

import json
import math
import re
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ssf_swarm.files.output import write_text, writing
from ssf_swarm.files.text import printable
from ssf_swarm.reports.print_style import COLUMN_IN, TEXT_PT, style, wrapped
from ssf_swarm.reports.style import default_style, new_figure, save
from ssf_swarm.sweeps.columns import Row
from ssf_swarm.sweeps.grid import Figure
from ssf_swarm.sweeps.result import SweepResult

from .lines import Lines, axis_name, panels
from .page import write_sweep_page

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SHIFT_PT = 4
_PANEL_IN = 1.75  # the height of a panel's axes, with their ticks
_LINE_IN = 0.15  # the height of a line of text
_LEGEND_CHARS = 22  # Two labels of this length fit side by side in a column.
_TEXT: dict[str, Any] = {"fontsize": TEXT_PT, "parse_math": False}
_REFERENCE: dict[str, Any] = {"lw": 0.8, "ls": (0, (3, 2))}
_BOUND: dict[str, Any] = {"lw": 1, "ls": ":"}


@default_style()
def plot_sweep(result: SweepResult, out: str | Path | None = None) -> list[dict[str, Any]]:
    """Draw the sweep's figures, write its page, and return the slopes, also kept in `slopes.json`.

    They go into `out`, by default the sweep's folder. A slope is fitted by least squares on the
    figure's own axes, with natural logarithms.
    """
    folder = Path(out or result.folder)
    slopes = []
    captions = []
    remove_figures(folder)
    for number, wanted in enumerate(result.sweep.figures or _default_figures(result), 1):
        rows = [row for row in result.rows if row.get(wanted.x) is not None]
        rows = [row for row in rows if row.get(wanted.y) is not None or _omits_trials(wanted, row)]
        fits = _draw(result, wanted, rows, folder / f"figure-{number}")
        slopes += [{"figure": number, "x": wanted.x, "y": wanted.y} | fit for fit in fits]
        captions.append(" ".join(_notes(wanted, rows)))
    write_text(folder / "slopes.json", json.dumps(slopes, indent=1))
    write_sweep_page(result, folder, captions)
    return slopes


def remove_figures(folder: Path) -> None:
    """Remove what `plot_sweep` wrote, so that none of it outlives the sweep that it shows."""
    for path in folder.glob("*"):
        if re.fullmatch(r"figure-\d+\.(svg|pdf|png)|slopes\.json|report\.html", path.name):
            with writing(path):
                path.unlink()


def _draw(result: SweepResult, wanted: Figure, rows: list[Row], stem: Path) -> list[dict[str, Any]]:
    """Up to three panels stand in one column. More take a page's width, in two."""
    parts = panels(wanted, result.sweep.varied, rows)
    across = 1 if len(parts) <= 3 else 2
    down = math.ceil(len(parts) / across)
    legend_lines = max(bool(title) + math.ceil(len(lines) / 1.5) for title, lines in parts)
    figure = new_figure(across * COLUMN_IN, 0.9 + down * (_PANEL_IN + _LINE_IN * legend_lines))
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for unused in grid[len(parts) :]:
        unused.remove()
    fits = []
    for place, (axes, (title, lines)) in enumerate(zip(grid, parts, strict=False)):
        fits += _draw_panel(axes, wanted, title, lines, _bound_scale(wanted, rows))
        if place + across >= len(parts):
            axes.set_xlabel(axis_name(wanted.x), **_TEXT)
            axes.tick_params(labelbottom=True)
    if all(type(x) is int for x in _cells(rows, wanted.x)):
        grid[0].locator_params("x", integer=True, min_n_ticks=1)
    for axis, column in zip("xy", (wanted.x, wanted.y), strict=True):
        values = _cells([it for it in rows if it.get(column) is not None], column)
        if axis in wanted.log and _is_positive(values):
            _make_logarithmic(grid[0], axis, values)
    kinds = " and ".join(sorted({str(row["kind"]) for row in rows if row.get("kind")}))
    source = "the reference" if result.sweep.on == "reference" else f"{kinds} boards"
    figure.suptitle(wrapped(printable(f"{result.sweep.title or 'Sweep'} ({source})")), **_TEXT)
    (figure.supylabel if parts[1:] else grid[0].set_ylabel)(axis_name(wanted.y), **_TEXT)
    if key := _key(wanted, rows):
        figure.legend(handles=key, loc="outside lower center", **_legend_style(key))
    save(figure, stem, ("svg", "pdf", "png"))
    return fits


def _draw_panel(
    axes: "Axes", wanted: Figure, title: str, lines: Lines, bound_scale: float | None
) -> list[dict[str, Any]]:
    from matplotlib.transforms import offset_copy

    figure: Any = axes.figure
    fits = []
    # Lines are shifted sideways by a few points if their bars or crosses would hide each other.
    step_pt = _SHIFT_PT * any(
        _has_bar_or_cross(wanted, row) for own in lines.values() for row in own
    )
    for at, (name, points) in enumerate(lines.items()):
        own = [row for row in points if row.get(wanted.y) is not None]
        label = name
        if wanted.fit and (fit := _fit(_cells(own, wanted.x), _cells(own, wanted.y), wanted.log)):
            fits.append({"line": ", ".join(filter(None, [title, name]))} | fit)
            error = max(fit["error"], 0.01)  # "± 0.00" would claim that it is exact.
            label = f"{name}{': ' if name else ''}slope {fit['slope']:.2f} ± {error:.2f}"
        look = style(at) | {"ls": "-"}
        shift_pt = (at - (len(lines) - 1) / 2) * step_pt
        shifted = offset_copy(axes.transData, figure, shift_pt, units="points")
        _draw_line(axes, wanted, own, label, look, shifted)
        if failed := _cells([row for row in points if row not in own], wanted.x):
            top = offset_copy(axes.get_xaxis_transform(), figure, shift_pt, units="points")
            marks = axes.plot(
                failed,
                [1] * len(failed),
                "x",
                color=look["color"],
                clip_on=False,
                transform=axes.get_xaxis_transform(),
            )
            marks[0].set_transform(top)
        if bound_scale:
            bound = bound_scale * np.array([row.get("bound_rounds") for row in own], float)
            axes.plot(
                _cells(own, wanted.x), bound, color=look["color"], transform=shifted, **_BOUND
            )
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=TEXT_PT, which="both")
    if named := axes.get_legend_handles_labels()[0]:
        heading: dict[str, Any] = {
            "title": title.replace("$", r"\$"),
            "title_fontsize": TEXT_PT,
            "alignment": "left",
        }
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), **heading, **_legend_style(named))
    return fits


def _key(wanted: Figure, rows: list[Row]) -> "list[Line2D]":
    """Legend entries for the marks that all lines share."""
    from matplotlib.lines import Line2D

    looks: dict[str, dict[str, Any]] = {}
    if any(row.get(f"{wanted.y}_reference") is not None for row in rows):
        looks["the reference"] = _REFERENCE
    if scale := _bound_scale(wanted, rows):
        looks[f"the bound × {scale:.3g}"] = _BOUND
    if any(row.get(wanted.y) is None for row in rows):
        looks["none converged"] = {"marker": "x", "ls": ""}
    if any(_omits_trials(wanted, row) and row.get(wanted.y) is not None for row in rows):
        looks["trials that failed"] = {"marker": "$k/n$", "ms": 12, "mew": 0, "ls": ""}
    return [Line2D([], [], color="black", label=label, **look) for label, look in looks.items()]


def _legend_style(entries: "Sequence[Artist]") -> dict[str, Any]:
    longest = max(len(str(entry.get_label())) for entry in entries)
    tight = {"borderaxespad": 0.3, "borderpad": 0, "labelspacing": 0.25, "columnspacing": 1}
    return tight | {
        "ncols": 1 + (longest <= _LEGEND_CHARS),
        "frameon": False,
        "fontsize": TEXT_PT - 1,
    }


def _draw_line(
    axes: "Axes", wanted: Figure, rows: list[Row], label: str, look: dict[str, Any], shifted: Any
) -> None:
    xs = _cells(rows, wanted.x)
    ys = _cells(rows, wanted.y)
    low, high, expected = (
        np.array([row.get(f"{wanted.y}_{end}") for row in rows], float)
        for end in ("low", "high", "reference")
    )
    drawn: list[Artist] = [*axes.plot(xs, ys, lw=1, label=label.replace("$", r"\$"), **look)]
    if np.isfinite(low).any():
        reach = np.array([np.subtract(ys, low), np.subtract(high, ys)]).clip(0)
        bars = axes.errorbar(xs, ys, reach, fmt="none", color=look["color"], lw=0.8, capsize=1.5)
        drawn += bars.get_children()
    if np.isfinite(expected).any():
        drawn += axes.plot(xs, expected, color=look["color"], **_REFERENCE)
    for artist in drawn:  # Only now, since the axes take their limits from what is not shifted.
        artist.set_transform(shifted)
    for x, y, row in zip(xs, ys, rows, strict=True):
        if _omits_trials(wanted, row):
            place: dict[str, Any] = {
                "xytext": (4, 3),
                "textcoords": "offset points",
                "xycoords": shifted,
            }
            share = f"{row['unconverged']}/{row['trials']}"
            axes.annotate(share, (x, y), fontsize=TEXT_PT - 2, color=look["color"], **place)


def _has_bar_or_cross(wanted: Figure, row: Row) -> bool:
    return row.get(wanted.y) is None or row.get(f"{wanted.y}_low") is not None


def _notes(wanted: Figure, rows: list[Row]) -> list[str]:
    barred = [row for row in rows if row.get(f"{wanted.y}_low") is not None]
    over = " or ".join(sorted({str(row.get("interval")) for row in barred}))
    notes = [f"Bars: 95% over {over}."] if barred else []
    if any(row.get(f"{wanted.y}_reference") is not None for row in rows):
        notes.append("Dashed: the reference.")
    if scale := _bound_scale(wanted, rows):
        notes.append(f"Dotted: the theorem's bound times {scale:.3g}, a fitted constant.")
    elif wanted.bound:
        notes.append("No theorem of the paper applies to these points.")
    if any(_omits_trials(wanted, row) for row in rows):
        notes.append("Fractions: trials that did not converge, and are not in the median.")
    if any(row.get(wanted.y) is None for row in rows):
        notes.append("Crosses at the top: none converged.")
    return notes


def _bound_scale(wanted: Figure, rows: list[Row]) -> float | None:
    """The factor that brings `bound_rounds` closest to y, by least squares on logarithms."""
    pairs = [(row.get(wanted.y) or 0, row.get("bound_rounds") or 0) for row in rows if wanted.bound]
    ratios = [y / bound for y, bound in pairs if _is_positive([y, bound])]
    return statistics.geometric_mean(ratios) if ratios else None


def _omits_trials(wanted: Figure, row: Row) -> bool:
    return wanted.y in ("seconds_median", "rounds_median") and bool(row.get("unconverged"))


def _cells(rows: list[Row], column: str) -> list[Any]:
    values = (row[column] for row in rows)
    return [
        it if isinstance(it, int | float) else printable(str(it)).replace("$", r"\$")
        for it in values
    ]


def _is_positive(values: list[Any]) -> bool:
    return bool(values) and all(not isinstance(it, str) and 0 < it < math.inf for it in values)


def _make_logarithmic(axes: "Axes", name: str, values: list[float]) -> None:
    """Make an axis logarithmic.

    One that spans under two decades gets plain numbers, since matplotlib's labels overlap there.
    """
    from matplotlib.ticker import FixedLocator, LogLocator, NullFormatter

    axes.set(**{f"{name}scale": "log"})
    if max(values) < 100 * min(values):
        axis = getattr(axes, f"{name}axis")
        few = name == "x" and len(set(values)) <= 5
        ticks = FixedLocator(sorted(set(values))) if few else LogLocator(subs=(1, 2, 3, 5))
        axis.set(major_locator=ticks, minor_formatter=NullFormatter())
        axis.set_major_formatter("{x:g}")


def _default_figures(result: SweepResult) -> list[Figure]:
    sweep = result.sweep
    varied = list(dict.fromkeys([*sweep.grid, *(key for case in sweep.cases[:1] for key in case)]))
    if not varied:
        return []
    x = max(varied, key=lambda key: len({str(row.get(key)) for row in result.rows}))
    searched = sweep.measure == "least_m"
    by = [key for key in sweep.grid if key != x]
    return [
        Figure(x=x, y="m" if searched else "success_rate", by=by, log="xy" if searched else "none")
    ]


def _fit(xs: list[Any], ys: list[Any], log: str) -> dict[str, float] | None:
    from scipy.stats import linregress

    if log == "none" or len(set(xs)) < 3 or any(isinstance(y, str) for y in ys):
        return None
    if not _is_positive(xs + (ys if log == "xy" else [])):
        return None
    fit = linregress(np.log(xs), np.log(ys) if log == "xy" else ys)
    return {"slope": float(fit.slope), "error": float(np.nan_to_num(fit.stderr))}
