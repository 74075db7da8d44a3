"""Draws a sweep's figures at a journal's column width, and fits a slope to each line in them."""

import json
import math
import re
import statistics
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ssf_swarm.files.output import write_text, writing
from ssf_swarm.files.text import printable
from ssf_swarm.reports.print_style import COLUMN_IN, MARKERS, TEXT_PT, style, wrapped
from ssf_swarm.reports.style import default_style, new_figure, save
from ssf_swarm.sweeps.columns import Row
from ssf_swarm.sweeps.grid import Figure
from ssf_swarm.sweeps.result import SweepResult
from ssf_swarm.sweeps.tables import ASKED

from .page import write_sweep_page

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_SHIFT_PT = 2.5
_MOST_SHIFT_PT = 12  # from the first line to the last
_AXES = {
    "n": "n, the size of the swarm",
    "m": "m, samples in a window",
    "delta": "δ, the level of noise",
    "inject": "δ, the injected noise",
    "seconds_median": "median time to consensus (s)",
    "rounds_median": "median rounds to consensus",
    "h": "h, samples in a round",
    "success_rate": "share of trials that converged",
    "opinion_correct": "final share of right opinions",
}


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
    from matplotlib.transforms import offset_copy

    lines = _lines(result, wanted, rows)
    notes = wrapped(" ".join(_notes(wanted, rows)))
    figure = new_figure(COLUMN_IN, 2.7 + 0.14 * (len(lines) + notes.count("\n")))
    axes = figure.add_subplot()
    fits = []
    text: dict[str, Any] = {"fontsize": TEXT_PT, "parse_math": False}
    for at, (name, points) in enumerate(lines.items()):
        own = [row for row in points if row.get(wanted.y) is not None]
        label = name
        if wanted.fit and (fit := _fit(_cells(own, wanted.x), _cells(own, wanted.y), wanted.log)):
            fits.append({"line": name} | fit)
            label = f"{name}{': ' if name else ''}slope {fit['slope']:.2f} ± {fit['error']:.2f}"
        look = style(at % len(MARKERS)) | {"ls": "-"}
        # Lines are shifted sideways by a few points, so that their bars do not hide each other.
        shift_pt = (at - (len(lines) - 1) / 2) * min(_SHIFT_PT, _MOST_SHIFT_PT / len(lines))
        shifted = offset_copy(axes.transData, figure, shift_pt, units="points")
        _draw_line(axes, wanted, own, label, look, shifted)
        if failed := _cells([row for row in points if row not in own], wanted.x):
            top = offset_copy(axes.get_xaxis_transform(), figure, shift_pt, units="points")
            axes.plot(
                failed, [1] * len(failed), "x", color=look["color"], transform=top, clip_on=False
            )
        if scale := _bound_scale(wanted, rows):
            bound = scale * np.array([row.get("bound_rounds") for row in own], float)
            axes.plot(
                _cells(own, wanted.x), bound, color=look["color"], lw=1, ls=":", transform=shifted
            )
    kinds = " and ".join(sorted({str(row["kind"]) for row in rows if row.get("kind")}))
    source = "the reference" if result.sweep.on == "reference" else f"{kinds} boards"
    axes.set_title(wrapped(printable(f"{result.sweep.title or 'Sweep'} ({source})")), **text)
    axes.set_xlabel("\n".join(filter(None, [_axis_name(wanted.x), notes])), **text)
    axes.set_ylabel(_axis_name(wanted.y), **text)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=TEXT_PT, which="both")
    for axis, column in zip("xy", (wanted.x, wanted.y), strict=True):
        if axis in wanted.log and _is_positive(
            values := _cells([it for it in rows if it.get(column) is not None], column)
        ):
            _make_logarithmic(axes, axis, values)
    if axes.get_legend_handles_labels()[1]:
        figure.legend(loc="outside lower center", frameon=False, fontsize=TEXT_PT - 1)
    save(figure, stem, ("svg", "pdf", "png"))
    return fits


def _lines(result: SweepResult, wanted: Figure, rows: list[Row]) -> dict[str, list[Row]]:
    """Each line's rows, in the order of x. Points that share an x get lines of their own."""

    def parted(keys: list[str]) -> dict[str, list[Row]]:
        lines: dict[str, list[Row]] = {}
        for row in rows:
            name = printable(", ".join(f"{key} = {_asked(row, key)}" for key in keys))
            lines.setdefault(name, []).append(row)
        return lines

    def repeats(keys: list[str]) -> int:
        return sum(len(own) - len(set(_cells(own, wanted.x))) for own in parted(keys).values())

    by = list(wanted.by)
    for key in result.sweep.varied:
        if key != wanted.x and repeats([*by, key]) < repeats(by):
            by.append(key)
    is_numeric = not any(isinstance(it, str) for it in _cells(rows, wanted.x))
    return {
        name: sorted(own, key=itemgetter(wanted.x)) if is_numeric else own
        for name, own in parted(by).items()
    }


def _axis_name(column: str) -> str:
    return _AXES.get(column.removeprefix(ASKED)) or re.sub(
        r"^groups\.(.+)\.count$", r"number of \1", column
    )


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
        bars = axes.errorbar(xs, ys, reach, fmt="none", color=look["color"], lw=0.8, capsize=2)
        drawn += bars.get_children()
    if np.isfinite(expected).any():
        drawn += axes.plot(xs, expected, color=look["color"], lw=0.8, ls=(0, (3, 2)), alpha=0.8)
    for artist in drawn:  # Only now, since the axes take their limits from what is not shifted.
        artist.set_transform(shifted)
    for x, y, row in zip(xs, ys, rows, strict=True):
        if _omits_trials(wanted, row):
            place: dict[str, Any] = {"xytext": (3, 3), "textcoords": "offset points"}
            share = f"{row['unconverged']}/{row['trials']}"
            axes.annotate(share, (x, y), fontsize=TEXT_PT - 2, color=look["color"], **place)


def _asked(row: Row, key: str) -> object:
    """A setting's value, even if a result has its name."""
    value = row.get(ASKED + key, row.get(key))
    if key.endswith("protocol") and value:
        return Path(value).name
    return "unset" if value is None else value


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
