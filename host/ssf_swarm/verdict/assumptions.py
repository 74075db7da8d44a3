"""Checks the paper's assumptions on the measured channel: steady, independent and even losses."""

from dataclasses import dataclass

import numpy as np

from ssf_swarm.channel.calibration import Calibration

from .drift import Drift

# Tolerances, as shares of frames. They keep slight departures from being reported.
_BURSTY = 0.02  # frames lost beyond what independent losses would give
_UNEVEN = 0.03  # standard deviation between links of the share that arrives whole


@dataclass(frozen=True)
class Assumption:
    name: str
    holds: bool | None
    detail: str


def assumptions(calibration: Calibration, drift: Drift) -> list[Assumption]:
    holds = {"steady": True, "drifted": False, "unknown": None}[drift.channel]
    steady = Assumption("N does not drift", holds, drift.detail)
    return [steady, _independent(calibration), _even(calibration)]


def _independent(calibration: Calibration) -> Assumption:
    """Test for bursts of loss, by how many frames lost both halves.

    If halves are lost independently and a share w of frames is whole, (1 − √w)² lose both.
    """
    name = "Losses come singly, not in bursts"
    if calibration.options.code != "split":
        return Assumption(name, None, "Not checked: only the split code shows it.")
    offered = np.maximum(calibration.offered, calibration.samples)
    total = max(1, offered.sum())
    whole = calibration.whole / np.maximum(1, offered)
    expected = float(((1 - np.sqrt(whole)) ** 2 * offered).sum() / total)
    lost = float((offered - calibration.samples).sum() / total)
    detail = f"{lost:.1%} of frames lost both halves; independent loss would give {expected:.1%}."
    return Assumption(name, bool(lost - expected < _BURSTY + 2 / np.sqrt(total)), detail)


def _even(calibration: Calibration) -> Assumption:
    """Test the spread of delivery rates between links, less what sampling error explains."""
    used = calibration.offered > 0
    if not used.any():
        return Assumption("Links are even", None, "Not checked: no link was measured.")
    whole = calibration.whole[used] / calibration.offered[used]
    by_chance = float((whole.mean() * (1 - whole.mean()) / calibration.offered[used]).mean())
    spread = max(0.0, whole.var() - by_chance * (1 + 3 * np.sqrt(2 / len(whole)))) ** 0.5
    detail = f"Links deliver from {whole.min():.0%} to {whole.max():.0%} of frames whole."
    if spread >= _UNEVEN:
        detail += " The reference allows for this; the paper's model does not."
    return Assumption("Links are even", bool(spread < _UNEVEN), detail)
