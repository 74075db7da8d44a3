"""Chooses which of a trace's nodes the simulated boards stand for."""

from collections.abc import Sequence

import numpy as np

from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import Floats

from .links import Trace

_SEEDS = 64  # Starting nodes for the local search. More take longer, and may find a better group.
_SHOWN = 12  # Node ids listed in an error.
# The score of a pair that never loses contact. It exceeds the sum of all other scores: at most 2
# for each of the 128² ordered pairs in the largest swarm.
_ALWAYS_HEARD = 1e5


def named_nodes(trace: Trace, names: Sequence[int | str], count: int, path: object) -> list[int]:
    ids = [str(name).strip() for name in names]
    if len(ids) != count:
        raise InputError(f"`trace_nodes` names {len(ids)} nodes for {count} boards. Give one each.")
    for name in ids:
        if name not in trace.nodes:
            shown = ", ".join(f"{node[:40]!r}" for node in trace.nodes[:_SHOWN])
            more = ", …" if len(trace.nodes) > _SHOWN else ""
            raise InputError(f"{path} has no node {name!r}. Take `trace_nodes` from {shown}{more}.")
        if ids.count(name) > 1:
            raise InputError(f"`trace_nodes` names {name!r} twice. Give each board its own node.")
    return [trace.nodes.index(name) for name in ids]


def best_connected(trace: Trace, count: int) -> list[int]:
    """The `count` nodes with the best links among them, in the trace's order.

    This is a clique problem, too hard to solve exactly, so it uses local search from many starts.
    """
    if count == len(trace.nodes):
        return list(range(count))
    scores = _pair_scores(trace)
    seeds = np.argsort(-np.sort(scores)[:, -count:].sum(axis=1), kind="stable")[:_SEEDS]
    groups = [_improved(scores, _grown(scores, int(seed), count)) for seed in seeds]
    return max(groups, key=lambda group: scores[np.ix_(group, group)].sum())


def _pair_scores(trace: Trace) -> Floats:
    """Score each pair of nodes by the worst and the mean delivery of its weaker direction.

    Square roots favour groups whose links are evenly good.
    """
    steps, first = trace.steps.by_link()
    starts = np.flatnonzero(first)
    end_s = trace.seconds + 1  # An extra second gives the last steps some weight in the mean.
    lasts_s = np.where(np.roll(first, -1), end_s, np.roll(steps.time_s, -1)) - steps.time_s
    worst, mean = np.zeros((2, len(trace.nodes), len(trace.nodes)))
    links = steps.sender[starts], steps.receiver[starts]
    worst[links] = np.minimum.reduceat(steps.delivery, starts)
    mean[links] = np.add.reduceat(steps.delivery * lasts_s, starts) / end_s
    worst = np.minimum(worst, worst.T)
    mean = np.minimum(mean, mean.T)
    return np.asarray(_ALWAYS_HEARD * (worst > 0) + np.sqrt(worst) + np.sqrt(mean))


def _grown(scores: Floats, seed: int, count: int) -> list[int]:
    group = [seed]
    gain = scores[seed].copy()
    while len(group) < count:
        gain[group] = -np.inf
        # Among the nodes in constant contact with the most members, prefer the one that is also
        # best connected to the other such nodes.
        suited = gain > gain.max() - _ALWAYS_HEARD / 2
        group.append(int(np.where(suited, gain + scores @ suited, -np.inf).argmax()))
        gain += scores[group[-1]]
    return group


def _improved(scores: Floats, group: list[int]) -> list[int]:
    """Swap members for other nodes, one at a time, while that raises the group's score."""
    for _ in range(len(group)):
        with_group = scores[group].sum(axis=0)
        gain = with_group - scores[group] - with_group[group, None]
        gain[:, group] = 0
        member, outsider = np.unravel_index(gain.argmax(), gain.shape)
        if gain[member, outsider] < 1e-6:
            break
        group[member] = int(outsider)
    return sorted(group)
