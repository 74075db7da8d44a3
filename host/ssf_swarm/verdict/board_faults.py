"""Finds faulty boards, by comparing what each one did with the input that it had.

A board's expected samples follow from the symbols that the others displayed and the half frames
that reached it, all of which were counted. So a board is not blamed for a change in the channel, or
for another board's fault.

A board's likeness to a known fault is the log-likelihood ratio of its samples, scaled so that its
mean is 0 for a healthy board and 1 for a board with that fault.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ssf_swarm import allowances
from ssf_swarm.channel import erasures
from ssf_swarm.channel.stretch import Stretch, cut_off
from ssf_swarm.planning.plan import Plan
from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import OVERWRITTEN
from ssf_swarm.theory.noise import Floats

from .findings import Cause
from .measures import FOLLOWS, PACE
from .statistics import Check

_FITS = (0.5, 1.6)  # the range of likeness in which a known fault is named
_EDGE_FRAMES = 3  # Boards may begin or end a stretch this many frames apart.
_QUICKEST = 1.25  # Frames this much quicker than in the calibration are not explained by load.
# The known faults, keyed by the XOR mask that each applies to a symbol.
_FAULTS = {
    0: "does not apply P",
    1: "reads the value bit inverted",
    2: "reads the tag bit inverted",
}


def sample_checks(record: Record, trials: list[int]) -> list[Check]:
    """Test each board's share of each symbol, and its likeness to each known fault."""
    plan = record.plan
    plans = record.plans
    faults = list(_FAULTS.values())[: 1 + plan.d // 2]
    names = [f"share of {symbol:0{plan.d // 2}b}" for symbol in range(plan.d)] + faults
    sums = np.array(
        [
            sum(
                _weighted_sums(part, plans[record.trials[trial].plan])
                for part in record.stretches[trial]
            )
            for trial in trials
        ]
    )
    seen, due, variance, scale = sums.transpose(1, 0, 2, 3)  # each by trial, board and name
    # Scale each variance by the boards' median overdispersion, or by 0.7 of the board's own if that
    # is more. Bursts of loss and moving robots make trials vary more than independent samples
    # would.
    errors = (seen - due) / np.sqrt(variance.clip(1e-9))
    scatter = errors.var(axis=0, ddof=1)
    scatter = np.maximum(np.median(scatter, axis=0).clip(1), 0.7 * scatter)
    stretches = [part for trial in trials for part in record.stretches[trial]]
    edge = plan.calibration.frame_s / 2 / np.mean([part.seconds for part in stretches])
    checks = []
    for i, k in zip(*np.nonzero(scale.sum(axis=0) > 1e-6), strict=True):
        size = scale[:, i, k].sum()
        expected = 0.0 if names[k] in faults else float(due[:, i, k].sum() / size)
        effect = float((seen - due)[:, i, k].sum() / size)
        # Add 1 to the variance, so that one stray sample cannot fail a check that expects none.
        error = float(np.sqrt(scatter[i, k] * variance[:, i, k].sum() + 1) / size)
        if names[k] in faults:
            allowance = allowances.LIKENESS
            p_value = ndtr((allowance - effect) / error)
        else:
            allowance = allowances.SHARE + float(edge)
            p_value = 2 * ndtr(min(0, allowance - abs(effect)) / error)
        interval = (effect - 1.96 * error, effect + 1.96 * error)
        board = plan.boards[i]
        checks.append(
            Check(
                names[k],
                board,
                expected + effect,
                expected,
                interval,
                float(p_value),
                allowance=allowance,
            )
        )
    return checks


def misreaders(checks: list[Check], boards: int) -> list[Cause]:
    """Name the boards whose sample checks failed, each with the known fault that fits best.

    If over a quarter of the boards fail with no known fault, the model is the likelier cause, and
    those boards are not named.
    """
    failed = defaultdict[str, list[Check]](list)
    for check in checks:
        if check.failed and check.board and check.name not in (PACE, FOLLOWS):
            failed[check.board].append(check)
    known = []
    unknown = []
    for board, own in failed.items():
        fitting = [c for c in own if c.name in _FAULTS.values() and _FITS[0] < c.effect < _FITS[1]]
        if fitting:
            best = max(fitting, key=_log_likelihood_ratio)
            known.append(Cause(board, f"board {board} {best.name}"))
        elif shares := [check for check in own if check.name not in _FAULTS.values()]:
            worst = min(shares, key=lambda check: check.p_value)
            unknown.append(Cause(board, f"board {board} counts otherwise than planned: {worst}"))
    return known + (unknown if len(unknown) <= max(1, boards // 4) else [])


def off_pace(checks: list[Check], boards: int) -> list[Cause]:
    """Name the boards whose windows were too short or too long. If most were, name none."""
    failed = [check for check in checks if check.failed and check.name == PACE]
    if len(failed) > max(1, boards // 2):
        worst = min(failed, key=lambda check: check.p_value)
        return [Cause(None, f"{len(failed)} of {boards} boards update at the wrong pace: {worst}")]
    return [Cause(it.board, f"board {it.board} updates at the wrong pace: {it}") for it in failed]


def _log_likelihood_ratio(check: Check) -> float:
    """Twice the log-likelihood ratio of faulty to healthy.

    The standard error is recovered from the 95% interval, which is 3.92 standard errors wide.
    """
    return (2 * check.effect - 1) / ((check.interval[1] - check.interval[0]) / 3.92) ** 2


def _weighted_sums(stretch: Stretch, plan: Plan) -> Floats:
    """By board and check: a weighted sum of samples, its expectation, variance and scale.

    The weights pick out one symbol, or are a fault's log-likelihood ratios. Dividing by the scale
    gives a share or a likeness.
    """
    d = plan.d
    own = plan.calibration.own_noise[:, None]
    n = len(plan.boards)
    symbols = np.arange(d)
    shown = stretch.shown[:, :d] / np.maximum(stretch.shown.sum(axis=1, keepdims=True), 1)
    read = stretch.read.reshape(n, -1, d).sum(axis=1)
    frames = np.stack([stretch.whole, stretch.half])
    whole = np.broadcast_to(np.array([1.0, 0.0])[:, None, None], frames.shape)

    def chances(flips: int, with_p: bool = True) -> Floats:
        """The chance of each sample, by whole or half frame, receiver, sender and symbol."""
        channel = erasures.reads(whole, 1 - whole, own[:, :, np.arange(4) ^ flips], d)
        seen = plan.artificial_noise.after(channel) if with_p else channel
        return np.asarray(np.einsum("js,kijsr->kijr", shown, seen))

    def counts(chance: Floats) -> Floats:
        return np.asarray(np.einsum("kij,kijr->ir", frames, chance))

    def shares(count: Floats) -> Floats:
        return np.asarray((count + 0.5) / (count + 0.5).sum(axis=1, keepdims=True))

    healthy = chances(0)
    due = counts(healthy)
    faulty = [counts(chances(flips, with_p=bool(flips))) for flips in range(1 + d // 2)]
    tells = [np.log(shares(each) / shares(due)) for each in faulty]
    weights = np.stack([*(np.tile(1.0 * (symbols == s), (n, 1)) for s in symbols), *tells], axis=1)
    first, second = (np.einsum("kijr,icr->kijc", healthy, weights**power) for power in (1, 2))
    variance = np.einsum("kij,kijc->ic", frames, second - first**2)
    units = [due.sum(axis=1)] * d
    units += [((each - due) * tell).sum(axis=1) for each, tell in zip(faulty, tells, strict=True)]
    sums = (np.einsum("icr,ir->ic", weights, count) for count in (read, due))
    on_air = stretch.offered.any(axis=1, keepdims=True)
    return np.asarray(np.stack([*sums, variance, np.stack(units, axis=1)]) * on_air)


def out_of_role(checks: list[Check], plan: Plan) -> list[Cause]:
    """Name only the board that is furthest from its protocol, since it sways the others too."""
    failed = [check for check in checks if check.failed and check.name == FOLLOWS]
    if not failed:
        return []
    worst = max(failed, key=lambda check: abs(check.effect))
    title = plan.group_of(worst.board).protocol.title
    return [Cause(worst.board, f"board {worst.board} does not act as {title} does: {worst}")]


def rule_violations(record: Record) -> list[Cause]:
    """Faults that need no statistics: mute or deaf boards, ignored disturbances, broken rules."""
    plan = record.plan
    stretches = [part for parts in record.stretches.values() for part in parts]
    mute, deaf = cut_off(stretches)
    found = [(i, "has gone silent" + _or_blocked(record, i, "from")) for i in mute if i not in deaf]
    found += [(i, "has gone deaf" + _or_blocked(record, i, "to")) for i in deaf if i not in mute]
    found += [(i, "has lost its radio") for i in mute if i in deaf and _radio_failed(record, i)]
    found += _broken_rules(record) + _too_quick(record)
    lapses = defaultdict[tuple[int, str], set[int]](set)
    for lapse in (*_disobeyed(record, stretches), *_uncorrupted(record)):
        lapses[lapse.board, lapse.what].add(lapse.trial)
    found += [key for key, trials in lapses.items() if len(trials) >= min(2, record.history.trials)]
    causes: dict[int, Cause] = {}
    for i, what in found:
        who = f"{'board' if plan.preferences[i] is None else 'source'} {plan.boards[i]}"
        causes.setdefault(i, Cause(plan.boards[i], f"{who} {what}"))
    return list(causes.values())


def shadowed(record: Record) -> list[str]:
    """A sentence for each board that was both deaf and mute, but reported no radio error."""
    mute, deaf = cut_off([part for parts in record.stretches.values() for part in parts])
    return [
        f"For a while, {record.plan.boards[i]} neither heard nor was heard, though it went on "
        "sending: the air around it was blocked, or else its radio stopped with no error."
        for i in mute
        if i in deaf and not _radio_failed(record, i)
    ]


def _radio_failed(record: Record, board: int) -> bool:
    return record.health.get(record.plan.boards[board], {}).get("radio_errors", 0) > 0


def _or_blocked(record: Record, board: int, way: str) -> str:
    return "" if _radio_failed(record, board) else f", or the air {way} it was blocked"


@dataclass(frozen=True)
class _Lapse:
    trial: int
    board: int
    what: str


def _disobeyed(record: Record, stretches: list[Stretch]) -> Iterator[_Lapse]:
    """Yield each stretch in which a board's frames did not fit its role, or its silence."""
    plan = record.plan
    epochs = record.plan.epochs
    mixture = plan.mixture
    for stretch in stretches:
        epoch = next(each for each in epochs[::-1] if each.from_s <= stretch.from_s + 1e-6)
        long_enough = stretch.seconds > 3 * _EDGE_FRAMES * plan.calibration.frame_s
        for i in np.flatnonzero(stretch.counted).tolist():
            shown = stretch.shown[i]
            group = mixture.group_of(i)
            allowed = group.protocol.displays(epoch.preferences[i])
            fault: tuple[str, ...] | None
            if not epoch.on_air[i]:
                fault = ("silence",) if shown.sum() > _EDGE_FRAMES else None
            elif long_enough and not shown.any():
                fault = ("resume",)
            else:
                stray = shown.sum() - shown[list(allowed)].sum()
                forgiven = shown.sum() / 2 if group.part.symbol is None else 0
                fault = ("flip", "prefer") if stray > max(_EDGE_FRAMES, forgiven) else None
            if fault:
                told = [s for s in plan.disturbances if s.do in fault and i in s.boards]
                told = [step for step in told if step.at_s <= epoch.from_s]
                what = "sends nothing" if "resume" in fault else "does not keep to its role"
                if plan.groups and "resume" not in fault:
                    what += f": it should run {group.protocol.title}"
                if told:
                    what = f"ignored the {told[-1].do} at {told[-1].at_s:g} s"
                yield _Lapse(stretch.trial, i, what)


def _uncorrupted(record: Record) -> Iterator[_Lapse]:
    """Yield each trial and board with fewer logged overwrites than `corrupt` disturbances."""
    history = record.history
    due = np.zeros(len(record.plan.boards))
    for epoch in history.conditions:
        due[list(epoch.corrupted)] += 1
    short = history.present & (history.total(history.events["window"] == OVERWRITTEN) < due)
    for trial, board in np.argwhere(short).tolist():
        yield _Lapse(trial, board, "ignored a corrupt")


def _broken_rules(record: Record) -> list[tuple[int, str]]:
    """(board, fault) for boards whose opinion or weak opinion contradicts their own counts."""
    updates = record.history.events[record.history.events["window"] != OVERWRITTEN]
    found = []
    for group in record.plan.mixture.groups:
        events = updates[np.isin(updates["board"], group.part.members)]
        for held, lead in group.protocol.leads(events["counts"], events["window"]).items():
            wrong = (lead != 0) & (events[held] != (lead > 0))
            what = f"sets its {held.replace('weak', 'weak opinion')} against its own counts"
            found += [(board, what) for board in np.unique(events["board"][wrong]).tolist()]
    return found


def _too_quick(record: Record) -> list[tuple[int, str]]:
    """Boards that filled more windows than h samples a frame allow."""
    plan = record.plan
    if plan.h == "all" or plan.schedule:
        return []
    events = record.history.events
    least_m = min(each.m for each in record.plans)
    taken = (events["window"] - len(plan.epochs)) * least_m
    frames = events["time_s"] / plan.calibration.frame_s + _EDGE_FRAMES
    boards = np.unique(events["board"][taken > _QUICKEST * plan.h * frames])
    what = f"takes more than h = {plan.h} samples a frame"
    found = [(board, what) for board in boards.tolist()]
    # A log has room for every update that h allows, and only strangers can take that room.
    full = Counter(it.board for it in record.incidents if it.what == "gap" and not record.strangers)
    what = f"filled its log, which has room for every update at h = {plan.h}"
    return found + [(at, what) for at, id in enumerate(plan.boards) if full[id] > 1]


def miswired(plan: Plan) -> list[Cause]:
    """Boards that read a bit inverted during calibration.

    Packet loss never makes a wrong symbol likelier than the right one. The trials may not show this
    fault, because P can undo it.
    """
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
