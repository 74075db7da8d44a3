"""Choosing m on the paper's model, for any protocol that has a planner."""

from collections.abc import Mapping
from dataclasses import dataclass

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import InputError
from ssf_swarm.theory.noise import uniform_noise
from ssf_swarm.theory.planner import MAX_M, MAX_N, check_target, least, round_bounds
from ssf_swarm.theory.problem import Committed, Sources, check_range, rounds_for

from .base import Protocol
from .registry import Named, find
from .task import opinion_to_reach


@dataclass(frozen=True)
class Prediction:
    """The probabilities of success at one m, on the paper's model.

    `p_weak` is the probability that one weak opinion is correct, and `p_consensus` that all
    opinions are. `rounds` is the length of SF, or the three windows that the paper allows SSF from
    any start. `shapes` holds the bounds of Theorems 3, 4 and 5 in rounds, without constant factors.
    """

    protocol: str
    m: int
    p_weak: float
    p_consensus: float
    rounds: int
    shapes: dict[str, float | None]


def outnumbered(committed: Committed) -> str:
    return (
        f"no m can win: {committed.wrong} sources or zealots claim the wrong opinion, and "
        f"{committed.right} the correct one."
    )


@plain_numbers
def predict(
    n: int,
    delta: float,
    sources: Sources = Sources(),
    *,
    protocol: Named | Protocol = "ssf",
    target: float = 0.99,
    m: int | None = None,
    h: int = 1,
    correct: int | None = None,
    zealots: Mapping[int, int] | None = None,
) -> Prediction:
    """The least m whose chance of consensus meets `target`, or the chances at a given m.

    An agent takes h samples a round, so a window holds ⌈m/h⌉·h. The chances are for that many.
    For SSF, `zealots` has how many of the n agents display each symbol for ever, unscored.
    """
    chosen = find(protocol)
    check_range("n", n, 2, MAX_N)
    check_range("h", h, 1, MAX_N)
    check_target(target)
    truth = opinion_to_reach(chosen, sources, "clean", correct if chosen.has_planner else 0)
    sources.check(n)
    committed = Committed.of(sources, sources.correct if truth is None else truth, zealots or {})
    for symbol, count in (zealots or {}).items():
        check_range("a zealot's symbol", symbol, 0, chosen.symbols - 1)
        check_range("the number of zealots", count, 0, n)
    check_range("the number of zealots", committed.zealots, 0, n - max(1, sources.total))
    uniform_noise(delta, chosen.symbols)

    def chance(samples: int) -> tuple[float, float]:
        return chosen.chances(n, committed, delta, samples, h)

    if m is None:
        if chosen.has_planner and committed.right <= committed.wrong:
            raise InputError(f"{outnumbered(committed)} Give --m to see what happens.")
        m = least(lambda samples: chance(samples)[1] >= target, 1, MAX_M)
        if m is None:
            raise InputError(
                f"no m up to the limit of {MAX_M:,} reaches {target:g}. "
                + (
                    "The zealots are too many. Give --m."
                    if committed.zealots
                    else "Lower δ or the target."
                )
            )
    check_range("m", m, 1, MAX_M)
    window = rounds_for(m, h)
    rounds = chosen.rounds(n, delta, window, h)
    bounds = round_bounds(n, sources, delta, h, chosen.symbols) if sources.bias else {}
    return Prediction(chosen.name, m, *chance(window * h), rounds, bounds)
