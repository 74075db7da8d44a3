"""`Protocol`, the interface through which the host plans, simulates and judges any protocol.

The defaults suit a protocol that updates after each window of m samples. See `reference.model` for
the symbols n, h, m, N, P and δ′.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.reference import asynchronous, counting, fast
from ssf_swarm.reference.history import Goal
from ssf_swarm.reference.measured import MeasuredSwarm, Schedule, Setting
from ssf_swarm.reference.model import Agents, Ints, Model, Run
from ssf_swarm.reference.outlook import Forecast, Outlook
from ssf_swarm.reference.starts import InitialState
from ssf_swarm.theory.noise import Floats
from ssf_swarm.theory.planner import round_bounds
from ssf_swarm.theory.problem import Committed, Sources, Start, part_filled

SecondsFor = Callable[[float], float]
"""Maps a number of samples to the seconds in which the slowest board almost surely gets them."""

LEAST_TRIAL_S = 10.0  # for a protocol with no planner: see `duration_s`


@dataclass(frozen=True)
class Share:
    """One column of an update's counts, which the verdict compares as a fraction of their sum."""

    column: int
    label: str
    follows_opinions: bool = True
    """Whether the fraction depends on other boards' opinions. If so, its tolerance is wider."""


class Protocol:
    name: str
    symbols: int
    opinions = 2
    has_undecided = False
    parameters: Mapping[str, Any] = MappingProxyType({})
    """The values that the user gave to override a protocol file's PARAMETERS."""
    defaults: Mapping[str, Any] = MappingProxyType({})
    """A protocol file's own PARAMETERS."""
    sensor: tuple[float, ...] = ()
    """The probability of each sensor reading."""
    reads_sensor = False
    logged: tuple[str, ...] = ()
    has_weak = False
    weak_sources = False
    """Whether sources are included in the share of weak opinions that are correct."""
    has_planner = False
    cost = 1
    """The time and memory of one agent, relative to an agent held in numpy arrays."""
    theorem: str | None = None
    """The key in `round_bounds` of the paper's bound on its time."""
    source: str | None = None
    """The text of a user's file. A built-in has none."""
    goal = Goal(last_share=0.25)
    starts_alone = True
    """Whether boards can begin at any moment and in any state, as after a power cycle."""
    weak_columns: tuple[int, ...] = ()
    """Columns of the counts that decide the weak opinion. Others' opinions barely affect them."""

    @property
    def title(self) -> str:
        """The name to use in messages, such as "SSF"."""
        return self.name

    @property
    def d(self) -> int:
        """The number of symbols on the air: 2 or 4.

        A protocol with three symbols uses four, and a board maps the fourth to one of the three.
        """
        return 2 if self.symbols == 2 else 4

    @property
    def is_extended(self) -> bool:
        """Whether it uses a feature that firmware 0.1.0 and record format 2 lack."""
        return bool(
            self.symbols == 3
            or self.has_undecided
            or self.logged
            or self.reads_sensor
            or self.parameters
        )

    def given(self, parameters: Mapping[str, Any], sensor: tuple[float, ...]) -> "Protocol":
        raise InputError(f"{self.title} has no {'parameters' if parameters else 'sensor'}.")

    @property
    def text_for_boards(self) -> str | None:
        """The file that a board needs. A built-in needs none."""
        return self.source

    @property
    def count_names(self) -> tuple[str, ...]:
        """The column names for an update's counts in a table."""
        width = self.d // 2
        return tuple(f"count_{symbol:0{width}b}" for symbol in range(self.symbols))

    @property
    def portable(self) -> str | tuple[str, str]:
        """The name, or a file's name and text, from which `find` rebuilds this on any machine."""
        return self.name if self.source is None else (self.name, self.source)

    def check(self, m: int | None = None) -> None:
        """Refuse a protocol that would fail on a board, with this m. This runs a user's file."""

    def settle_m(self, m: int | None) -> int | None:
        """The m to use, given the m that the user asked for. None leaves it to the planner."""
        if m is None and not self.has_planner:
            raise InputError(
                f"there is no planner for {self.title}. Give --m, the samples in a window."
            )
        return m

    def chances(
        self, n: int, committed: Committed, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        """The probabilities that one weak opinion is correct, and that all n opinions are."""
        raise InputError(
            f"there is no planner for {self.title}. Try values of --m with `ssf simulate`."
        )

    def rounds(self, n: int, delta: float, window: int, h: int) -> int:
        """The rounds that the paper allows for convergence, if m samples take `window` rounds."""
        return 3 * window

    def bound_rounds(
        self, n: int, sources: Sources, delta: float | None, h: float | None
    ) -> float | None:
        """The paper's bound on the time to consensus, without its constant, if one applies."""
        if not (self.theorem and h and sources.bias) or delta is None:
            return None
        return round_bounds(n, sources, delta, h, self.symbols)[self.theorem]

    def ticks(self, model: Model) -> Ints:
        """The rounds, from 0, after which a simulation counts the opinions."""
        return model.ticks()

    def check_model(self, model: Model) -> None:
        model.check_flip(model.windows - 1)
        if model.asynchronous and part_filled(model.start):
            raise InputError(
                f"the start {model.start} fills part of each window, and an asynchronous "
                "agent takes "
                "all its samples at once. Give --start clean or wrong, or each opinion's share."
            )

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        """How the engine departs from the model, if it does."""
        return [fast.OUT_OF_STEP] if engine == "fast" and part_filled(model.start) else []

    def caveats_on_boards(self) -> list[str]:
        """Warnings about behaviour of this protocol that a record from boards will not show."""
        return []

    def advice(self, model: Model) -> str | None:
        """A hint for the user, if the protocol is known to do badly in this setting."""
        return None

    def agents(self, state: InitialState, rng: np.random.Generator) -> Agents:
        """Every agent of every trial, in the given state, for the engines of `reference`."""
        raise NotImplementedError(f"{self.title} brings engines of its own")

    def chain(self, model: Model) -> counting.NewChain | None:
        """Aligned windows as a Markov chain on the numbers of agents in each state.

        None if those numbers do not determine the next window, so each agent must be simulated.
        """
        return None

    def dynamics(self, model: Model) -> asynchronous.Dynamics | None:
        """One agent's update as a Markov step, or None if an agent has more than a few states."""
        return None

    def own_engine(self, model: Model, engine: Engine) -> Run | None:
        """For a protocol that the engines of `reference` cannot run."""
        return None

    # The methods below serve trials on boards, and their simulation on the measured channel.

    def forecast(self, outlook: Outlook, delta_prime: float) -> Forecast:
        raise NotImplementedError(f"there is no planner for {self.title}")

    def schedule(
        self, m: int, n: int, delta_prime: float, lag_s: float, seconds_for: SecondsFor
    ) -> Schedule | None:
        """The timing of the phases, for a protocol that runs on a clock.

        `lag_s` is the longest time for which others still count a board's previous symbol.
        """
        return None

    def duration_s(
        self, m: int, windows: int, start: Start, schedule: Schedule | None, seconds_for: SecondsFor
    ) -> float:
        """The length of a trial.

        With no planner, m may be so small that a few windows show nothing, so a minimum applies.
        """
        planned_s = seconds_for((windows + part_filled(start)) * m)
        return planned_s if self.has_planner else max(planned_s, LEAST_TRIAL_S)

    def swarm(self, setting: Setting, trials: int, rng: np.random.Generator) -> MeasuredSwarm:
        raise NotImplementedError

    def displays(self, preference: int | None) -> set[int]:
        """The symbols that an agent with this preference may display. None is a non-source."""
        return set(range(self.symbols))

    def votes(self, window: NDArray[Any]) -> NDArray[np.bool_]:
        """A mask of the updates, given their window numbers, that set a weak opinion.

        An update whose window began with forged samples is left out.
        """
        return np.asarray(window >= 1)

    def shares(self, window: int) -> list[Share]:
        """The fractions of counts that the verdict compares in this window, numbered from 1."""
        return []

    def leads(self, counts: Ints, window: NDArray[Any]) -> dict[str, Ints]:
        """Each update's votes for 1 minus its votes for 0, keyed by `opinion` and `weak`.

        A key is left out if the host does not know how the protocol counts that vote.
        """
        return {}

    def vote_counts(
        self, links: Floats, preferences: Sequence[int | None], others: Floats, delta_prime: float
    ) -> Floats:
        """One board's expected counts, up to a factor, in updates that `votes` selects.

        `links[sender, sent, read]` is the board's probability of each sample. `others` is the sum
        of the other boards' counts in those updates.
        """
        return others
