"""Style and saving for all figures. The colours are Okabe and Ito's colour-blind-safe palette."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ssf_swarm.files.output import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"
GREY = "#8A8A8A"
LINES = (BLUE, RED, GREEN, PINK, ORANGE, SKY, "#000000")
MARKERS = "os^Dv<>"
# The width in inches of one character of a disturbance's name, and of a whole slanted name.
_CHARACTER_IN = 0.065
_SLANTED_IN = 0.25

Drawings = dict[str, Callable[[], "Figure"]]
"""For each figure's name, a function that makes it."""


def new_figure(width: float = 6.4, height: float = 3.6) -> Figure:
    from matplotlib.figure import Figure  # Slow to import, and most commands draw nothing.

    return Figure(figsize=(width, height), layout="constrained")


def mark_moments(axes: Axes, names: dict[float, str], named: bool = True) -> None:
    """Draw a vertical line at each time, with its name above. Set the axes' limits first."""
    for at_s in names:
        axes.axvline(at_s, color=GREY, lw=0.8, ls=":")
    if not (named and names):
        return
    across = (axes.transScale + axes.transLimits).transform([(at_s, 0) for at_s in names])[:, 0]
    room_in = np.diff([0, *sorted(across), 1]).min() * axes.bbox.width / axes.figure.dpi
    level = room_in > _CHARACTER_IN * max(map(len, names.values()))
    slant = 0 if level else 35 if room_in > _SLANTED_IN else 90
    look: dict[str, Any] = {"rotation": slant, "ha": "center" if slant % 90 == 0 else "left"}
    for at_s, name in names.items():
        axes.text(
            at_s, 1.02, name, transform=axes.get_xaxis_transform(), size=7.5, va="bottom", **look
        )


def drawable(text: str) -> bool:
    """Whether the figures' font has every character."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    return set(map(ord, text)) <= get_font(findfont(FontProperties())).get_charmap().keys()


def save(figure: Figure, stem: Path, formats: tuple[str, ...] = ("svg", "pdf")) -> None:
    """Save in each format, with no date or random ids, so that equal data gives equal files."""
    from matplotlib import rc_context

    # 300 dpi for a figure 3.4 in wide, a journal column.
    dpi = max(150, 1020 / figure.get_figwidth())
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    # Left to `savefig`, the layout would be made for each format, and in a dry run of the drawing.
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    for format in formats:
        # Journals refuse matplotlib's usual Type 3 fonts; 42 embeds TrueType.
        with (
            replacing(stem.with_suffix(f".{format}")) as scratch,
            rc_context({"svg.hashsalt": "ssf", "pdf.fonttype": 42}),
        ):
            figure.savefig(scratch, format=format, dpi=dpi, metadata=undated.get(format))


@contextmanager
def default_style() -> Iterator[None]:
    """Use matplotlib's defaults, so that no `matplotlibrc` or notebook setting changes a figure."""
    import matplotlib

    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams["axes.titley"] = 1  # Otherwise each drawing searches for the place.
        yield
