"""Figures of a run's channel, as calibrated and as measured during the trials."""

from __future__ import annotations

from functools import partial
from itertools import chain, pairwise
from typing import TYPE_CHECKING

import numpy as np

from ssf_swarm.channel.stretch import Stretch
from ssf_swarm.records.record import Record
from ssf_swarm.theory.noise import Floats

from .labels import name_boards, titled
from .style import BLUE, GREY, RED, SKY, Drawings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 120  # Time bins in the links-over-time figure. More trials are pooled.
_FEW_TRIALS = 10  # With fewer trials, each stretch of a trial gets its own time bin.
_MOST_BOARDS_BY_LINK = 24  # A larger swarm gets a row for each sender, not for each link.
_WHOLE = "share of frames that arrived whole"


def of_channel(record: Record) -> Drawings:
    drawings: Drawings = {"noise": partial(matrices, record), "links": partial(links, record)}
    if record.stretches:
        drawings["links-over-time"] = partial(links_over_time, record)
    return drawings


def matrices(record: Record) -> Figure:
    """The noise matrix N, the artificial noise P and their product, averaged over links."""
    plan = record.plan
    figure = titled(record, "Noise, mean over links", height=2.7)
    calibration = plan.calibration
    d = plan.d
    heard = calibration.noise("link", d) * calibration.heard[..., None, None]
    after = plan.artificial_noise.after(heard).sum(axis=(0, 1))
    applied = plan.artificial_noise.after(np.eye(d) * calibration.heard[..., None, None]).sum(
        axis=(0, 1)
    )
    injected = "" if calibration.options.inject is None else ", with injected noise"
    panels = {f"N{injected}": calibration.noise("swarm", d), "P": applied, "N·P": after}
    names = ["00", "01", "10", "11"] if d == 4 else ["0", "1"]
    for axes, (name, counts) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        matrix = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)
        axes.imshow(np.sqrt(matrix), "Blues", vmin=0, vmax=1)
        for (row, column), value in np.ndenumerate(matrix):
            ink = "white" if value > 0.35 else "black"  # White text on the darker cells.
            axes.text(
                column, row, f"{value:z.3f}", ha="center", va="center", fontsize=7.5, color=ink
            )
        axes.set_title(name, fontsize=10)
        axes.set_xticks(range(d), names)
        axes.set_yticks(range(d), names)
        axes.set_xlabel("read")
    figure.axes[0].set_ylabel("sent")
    return figure


def links(record: Record) -> Figure:
    calibration = record.plan.calibration
    figure = titled(record, "Links", height=5)
    axes = figure.add_subplot(xlabel="sender", ylabel="receiver")
    whole = _share(calibration.whole, calibration.offered)
    image = axes.imshow(whole, "cividis", vmin=0, vmax=1, interpolation="none")
    figure.colorbar(image, label=_WHOLE, shrink=0.8)
    name_boards(record, axes.xaxis, rotation=90)
    name_boards(record, axes.yaxis)
    return figure


def links_over_time(record: Record) -> Figure:
    """Link delivery against trial number, not time: links are not measured between trials."""
    replanned = bool(record.later_plans)
    n = len(record.plan.boards)
    figure = titled(record, "Links over time", height=5.2 + replanned)
    heights = [2, 3, 0.9][: 2 + replanned]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges, whole, offered = _columns(record)
    _spread(panels[0], record, edges, whole, offered)

    if n <= _MOST_BOARDS_BY_LINK:
        rows = _share(whole, offered).transpose(2, 1, 0)[~np.eye(n, dtype=bool)]
    else:
        rows = _share(whole.sum(axis=1), offered.sum(axis=1)).T
    bounds = np.linspace(-0.5, n - 0.5, len(rows) + 1)
    mesh = panels[1].pcolormesh(edges, bounds, rows, cmap="cividis", clim=(0, 1), rasterized=True)
    figure.colorbar(mesh, ax=panels[1], label=_WHOLE, pad=0.02)
    panels[1].set(ylim=(n - 0.5, -0.5), ylabel="sender")
    if len(rows) > n:
        panels[1].hlines(np.arange(n - 1) + 0.5, edges[0], edges[-1], color="white", lw=1)
    name_boards(record, panels[1].yaxis, most=20)

    if replanned:
        m = [record.plans[trial.plan].m for trial in record.trials]
        panels[2].stairs(m, color="black", baseline=None)
        panels[2].set(ylabel="m", ylim=(0, 1.15 * max(m, default=1)))
        panels[2].spines[["top", "right"]].set_visible(False)
    panels[-1].set(xlabel="trial", xlim=(edges[0], edges[-1]))
    panels[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure


def _columns(record: Record) -> tuple[Floats, Floats, Floats]:
    """Pool the frame counts into time bins.

    Returns the bins' edges in trials, then the frames that arrived whole and the frames offered,
    each indexed by bin, receiver and sender.
    """
    trials = max(record.stretches) + 1
    n = len(record.plan.boards)
    parts: dict[float, list[Stretch]] = {}
    for trial in range(trials):
        own = record.stretches.get(trial, [])
        parts[trial] = own
        if trials < _FEW_TRIALS:
            parts |= {trial + s.from_s / (own[-1].from_s + own[-1].seconds): [s] for s in own}
    cuts = np.linspace(0, len(parts), 1 + min(len(parts), _MOST_COLUMNS)).round().astype(int)
    held = list(parts.values())
    none = np.zeros((n, n))
    columns = [list(chain(*held[a:b])) for a, b in pairwise(cuts)]
    whole = [sum((stretch.whole for stretch in column), none) for column in columns]
    offered = [sum((stretch.offered for stretch in column), none) for column in columns]
    return np.array([*parts, trials], float)[cuts], np.array(whole), np.array(offered)


def _spread(axes: Axes, record: Record, edges: Floats, whole: Floats, offered: Floats) -> None:
    calibration = record.plan.calibration
    each = [w[o > 0] / o[o > 0] if o.any() else np.nan for w, o in zip(whole, offered, strict=True)]
    least, low, high = np.array([np.quantile(links, [0, 0.1, 0.9]) for links in each]).clip(0, 1).T
    axes.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=0.4, label="80% of links")
    mean = _share(whole.sum(axis=(1, 2)), offered.sum(axis=(1, 2)))
    axes.stairs(mean, edges, baseline=None, color=BLUE, lw=1.8, label="mean")
    axes.stairs(least, edges, baseline=None, color=RED, lw=0.8, label="worst")
    before = _share(calibration.whole.sum(), calibration.offered.sum())
    axes.axhline(float(before), color=GREY, ls="--", lw=1, label="calibrated")
    axes.set(ylim=(-0.03, 1.03), ylabel="frames whole")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=8)


def _share(whole: Floats, offered: Floats) -> Floats:
    return np.minimum(1, whole / np.where(offered > 0, offered, np.nan))
