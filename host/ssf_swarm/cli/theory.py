"""Commands that need no boards."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import ssf_swarm as ssf
from ssf_swarm.choices import Method
from ssf_swarm.protocols.registry import find

from . import flags
from .output import emit, live, matrix, shares_in_words, table
from .setting_flags import takes_settings

if TYPE_CHECKING:
    from ssf_swarm.config.declare import Configuration

_THEOREMS = {
    "theorem_3": "Theorem 3, lower bound",
    "theorem_4": "Theorem 4, SF",
    "theorem_5": "Theorem 5, SSF",
}


def noise(
    file: Annotated[Path, Argument(help="CSV, TSV, text, JSON or .npy. Rows are what was sent.")],
    method: Annotated[Method, Option(help="The least δ′, or the paper's.")] = "tight",
    json: flags.Json = False,
) -> None:
    """Find the artificial noise P that makes a noise matrix uniform.

    Example: ssf noise examples/noise.csv --method paper
    """
    from ssf_swarm.theory.noise import is_uniform, lower_bound

    found = ssf.reduce_noise(ssf.read_matrix(file), method)
    lower = lower_bound(found.N)
    uniform = is_uniform(found.N)
    emit(
        json,
        asdict(found)
        | {"N": found.N.tolist(), "P": found.P.tolist(), "delta_lower": lower, "uniform": uniform},
        matrix("N", found.N),
        f"N is {found.delta:.4g}-upper bounded, {lower:.4g}-lower bounded, "
        f"and {'' if uniform else 'not '}uniform.",
        matrix("P", found.P),
        f"N·P is {found.delta_prime:.4g}-uniform ({method}).",
    )


def plan(
    n: Annotated[int, flags.large("The number of agents.")],
    s1: Annotated[int, Option(help="Sources that prefer 1.")] = 1,
    s0: Annotated[int, Option(help="Sources that prefer 0.")] = 0,
    delta: Annotated[float | None, Option(help="The level of uniform noise.")] = None,
    noise: Annotated[
        Path | None, Option(help="A noise matrix's file, in place of --delta.")
    ] = None,
    artificial: Annotated[Method, Option(help="Which P to plan for.")] = "tight",
    protocol: Annotated[str, Option(help="ssf or sf.")] = "ssf",
    h: Annotated[int, flags.large("Samples a round.")] = 1,
    target: Annotated[float | None, Option(help="The chance of consensus. [default: 0.99]")] = None,
    m: Annotated[int | None, flags.large("Give the chances at this m instead.")] = None,
    json: flags.Json = False,
) -> None:
    """Find the least m that reaches consensus on the paper's model.

    Example: ssf plan --n 16 --delta 0.1
    """
    from ssf_swarm.protocols.simulate import reduction_for

    if m is not None and target is not None:
        raise ssf.InputError("give either --target or --m.")
    chosen = find(protocol)
    N = ssf.read_matrix(noise) if noise else None
    level = reduction_for(chosen, delta, N, artificial).delta_prime
    goal = 0.99 if target is None else target
    found = ssf.predict(n, level, ssf.Sources(s1, s0), protocol=chosen, target=goal, m=m, h=h)
    shapes = [(f"  {_THEOREMS[k]}", v and f"{v:,.0f}") for k, v in found.shapes.items()]
    emit(
        json,
        asdict(found) | {"delta_prime": level},
        f"m = {found.m:,} for {chosen.title} at δ′ = {level:.4g}: {found.rounds:,} rounds.",
        f"A weak opinion is right with chance {found.p_weak:.4f}, "
        f"and all opinions with chance {found.p_consensus:.4f}.",
        "The paper's bounds in rounds, each only up to a constant:",
        table(shapes),
    )


def _of_a_simulation() -> "tuple[type[Configuration], None]":
    from ssf_swarm.protocols.simulate import SimulationSettings

    return SimulationSettings, None


@takes_settings(_of_a_simulation)
def simulate(settings: dict[str, Any], json: flags.Json = False) -> None:
    """Run a protocol on the paper's model.

    Example: ssf simulate --n 1000 --h 100 --delta 0.1 --start wrong
    """
    from ssf_swarm.config.loader import load, warn_of_no_effect
    from ssf_swarm.protocols.simulate import SimulationSettings, run_simulation

    asked = load(SimulationSettings, settings, "the simulation").resolved()
    warn_of_no_effect(asked)
    chosen = asked.implementation()
    with live() as view:
        result = run_simulation(asked, view.progress)
    found = result.summary()
    weak = result.weak_correct
    lines = [
        f"{chosen.title} on the reference ({asked.engine} engine), m = {found['m']:,}, "
        f"{found['rounds']:,} rounds.",
        f"All were correct at the end in {found['success_rate']:.1%} of {asked.trials:,} trials; "
        f"{result.opinion_correct:.2%} of opinions "
        + ("were right." if weak is None else f"and {weak:.2%} of weak opinions were right."),
    ]
    if found["consensus_round_median"] is not None:
        lines.append(
            f"Consensus came at round {found['consensus_round_median']:,.0f} and held for "
            f"{found['holding_rounds_median']:,.0f} (medians); it held to the end in "
            f"{found['held_to_end']:.1%} of trials."
        )
    if chosen.has_undecided:
        lines.append(shares_in_words(result.opinion_shares))
    notes = filter(None, [result.advice, result.approximation])
    emit(json, {"kind": "reference", "protocol": chosen.name} | found, *lines, *notes)


COMMANDS = (noise, plan, simulate)
