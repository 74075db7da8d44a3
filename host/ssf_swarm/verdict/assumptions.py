"""What the paper assumes of a channel, held against what was measured of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.theory.noise import Floats

from .drift import Drift
from .statistics import Check

MISREAD = "share of samples misread, after the run"
HEARD_BY = "share of frames that it hears, after the run"
HEARD_FROM = "share of its frames heard, after the run"

_CLUSTER = 3  # One collision costs several receivers a packet, so samples count for less.
_BURSTY = 0.02
_UNEVEN = 0.03


@dataclass(frozen=True)
class Assumption:
    name: str
    holds: bool | None
    detail: str


def drift_checks(before: Calibration, after: Calibration | None) -> list[Check]:
    if after is None or before.moving or not set(after.boards) <= set(before.boards):
        return []
    pair = (after, before.only(after.boards))
    samples, offered = [c.samples for c in pair], [c.offered for c in pair]
    misread = [c.samples - np.einsum("ijss->ij", c.counts) for c in pair]

    def check(name: str, board: str | None, where: Any, allowance: float) -> list[Check]:
        hits, tries = (misread, samples) if name == MISREAD else (samples, offered)
        sums = [[float(array[where].sum()) for array in arrays] for arrays in (hits, tries)]
        return _two_shares(name, board, np.array(sums[0]), np.array(sums[1]), allowance)

    checks = check(MISREAD, None, np.s_[:], 0.005)
    for i, board in enumerate(after.boards):
        checks += check(MISREAD, board, np.s_[i], 0.01) + check(HEARD_BY, board, np.s_[i], 0.02)
        checks += check(HEARD_FROM, board, np.s_[:, i], 0.05)
    return checks


def _two_shares(
    name: str, board: str | None, hits: Floats, tries: Floats, allowance: float
) -> list[Check]:
    if not tries.all():
        return []
    after, before = np.minimum(1, hits / tries).tolist()
    pooled = min(hits.sum() + 1, tries.sum() + 1) / (tries.sum() + 2)
    error = float(np.sqrt(_CLUSTER * pooled * (1 - pooled) * (1 / tries).sum()))
    effect = after - before
    p_value = float(2 * norm.sf(max(0, abs(effect) - allowance) / error))
    interval = (effect - 1.96 * error, effect + 1.96 * error)
    return [Check(name, board, after, before, interval, p_value)]


def assumptions(calibration: Calibration, drift: Drift) -> list[Assumption]:
    holds = {"steady": True, "drifted": False, "unknown": None}[drift.channel]
    steady = Assumption("N does not drift", holds, drift.detail)
    return [steady, _independent(calibration), _even(calibration)]


def drift_between(calibration: Calibration, checks: list[Check]) -> Drift:
    """By `drift_checks`, once it is known which of them failed."""
    drifts = [check for check in checks if check.name in (MISREAD, HEARD_BY, HEARD_FROM)]
    if not drifts:
        why = "the robots moved" if calibration.moving else "the run has no closing calibration"
        return Drift("unknown", f"Not checked: {why}.")
    detail = (
        f"{drifts[0].expected:.1%} of samples were misread before, {drifts[0].observed:.1%} after."
    )
    if changed := sorted({check.board for check in drifts if check.failed and check.board}):
        detail += f" Links changed at {', '.join(changed)}."
    return Drift("drifted" if any(check.failed for check in drifts) else "steady", detail)


def _independent(calibration: Calibration) -> Assumption:
    """If halves are lost independently, the share of whole frames fixes the share of lost ones."""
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
    """The spread between links, less the part that chance explains."""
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
