"""From failed checks to their likely cause, where the boards did not count their links."""

from dataclasses import dataclass

import numpy as np

from ssf_swarm.planning.plan import Plan
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

from .assumptions import HEARD_BY, HEARD_FROM, MISREAD
from .statistics import PACE, Check

_GONE = 0.2  # of the share heard before
_FITS = 0.4  # of the distance from what was planned


@dataclass(frozen=True)
class Cause:
    board: str | None
    text: str


def causes(checks: list[Check], history: History, plan: Plan) -> list[Cause]:
    """A change in the air upsets every board, so a board is blamed only for what is its own."""
    failed = [check for check in checks if check.failed]
    found = [cause for check in failed if (cause := _gone(check, plan))]
    flagged = sorted({check.board for check in failed if check.board} - {c.board for c in found})
    drift = next((check for check in failed if check.name == MISREAD and not check.board), None)
    by_board = [check.effect for check in checks if check.name == MISREAD and check.board]
    if drift and np.median(by_board) / drift.effect < 0.5:
        drift = None  # It is the doing of a few boards, not of the air.
    if not found and not drift:
        for board in flagged:
            if fault := _misreading(history, plan, plan.boards.index(board)):
                found.append(Cause(board, f"board {board} {fault}"))
    if drift and not found:
        shares = (
            f"{drift.expected:.1%} of samples were misread before and {drift.observed:.1%} after"
        )
        found.append(Cause(None, f"packet loss changed after calibration: {shares}"))
    if plan.calibration.moving and not found:
        found.append(Cause(None, "the robots may mix too slowly for their links to average out"))
    if not found and 0 < len(flagged) <= max(1, len(plan.boards) // 4):
        found = [_odd_one(board, failed) for board in flagged]
    if not found:
        worst = min(failed, key=lambda check: check.p_value)
        found.append(Cause(None, f"no known fault fits; {worst}"))
    return found


def miswired(plan: Plan) -> list[Cause]:
    """No loss of packets makes a wrong symbol likelier than the right one, though P can hide it."""
    calibration = plan.calibration
    if calibration.options.inject is not None:
        return []
    usual = calibration.noise("board")[:, 0].argmax(axis=1)
    bits = {1: "the value bit", 2: "the tag bit", 3: "both bits"}
    return [
        Cause(board, f"board {board} read {bits[flipped]} inverted, already in calibration")
        for board, flipped in zip(plan.boards, usual, strict=True)
        if flipped
    ]


def _gone(check: Check, plan: Plan) -> Cause | None:
    if check.board and check.observed < _GONE * check.expected:
        source = plan.preferences[plan.boards.index(check.board)] is not None
        who = f"{'source' if source else 'board'} {check.board}"
        if check.name == HEARD_FROM:
            return Cause(check.board, f"{who} has gone silent")
        if check.name == HEARD_BY:
            return Cause(check.board, f"{who} has gone deaf")
    return None


def _misreading(history: History, plan: Plan, i: int) -> str | None:
    """Which known fault, if any, would give this board's counts."""
    events, d = history.events, plan.d
    counted = events[plan.rules.votes(events["window"])]
    seen = counted["counts"][counted["board"] == i].sum(axis=0)
    if not seen.any():
        return None
    channel, level = plan.calibration.reads(d), float(plan.remedy.delta_prime.mean())
    symbols = np.arange(d)
    faults = {
        None: plan.remedy.after(channel),
        "does not apply P": channel,
        "reads the value bit inverted": plan.remedy.after(channel[..., symbols ^ 1]),
    }
    if d == 4:
        faults["reads the tag bit inverted"] = plan.remedy.after(channel[..., symbols ^ 2])
    others = counted["counts"][counted["board"] != i].sum(axis=0)

    def distance(links: Floats) -> float:
        counts = plan.rules.vote_counts(links, plan.preferences, others, level)
        shares = counts / max(counts.sum(), 1e-12)
        return float(np.abs(np.sqrt(shares) - np.sqrt(seen / seen.sum())) @ weights)

    # The share of untagged ones is only roughly known, so those columns count for less.
    weights = np.array([0.1, 0.1, 1, 1]) if d == 4 else np.ones(4)
    distances = {fault: distance(links[i]) for fault, links in faults.items()}
    best = min(distances, key=lambda fault: distances[fault])
    return best if distances[best] < _FITS * distances[None] else None


def _odd_one(board: str, failed: list[Check]) -> Cause:
    worst = min((check for check in failed if check.board == board), key=lambda c: c.p_value)
    if worst.name in (MISREAD, HEARD_BY, HEARD_FROM, PACE):
        return Cause(board, f"the links of board {board} changed after calibration: {worst}")
    return Cause(board, f"board {board} counts otherwise than planned: {worst}")
