"""What the host asks of a protocol. The defaults suit one that updates after every m samples."""

import numpy as np

from ssf_swarm.choices import Engine
from ssf_swarm.errors import InputError
from ssf_swarm.reference import counting, fast, plain
from ssf_swarm.reference.model import Agents, Ints, Model, Run, Trace
from ssf_swarm.reference.starts import State, initial_state
from ssf_swarm.theory.problem import Sources, part_filled


class Protocol:
    name: str
    symbols: int
    has_weak = False
    weak_sources = False
    """Whether a source's weak opinion counts towards the share that is right."""
    has_planner = False
    source: str | None = None
    """The text of a user's file. A built-in has none."""

    @property
    def title(self) -> str:
        """The name as it stands in a sentence."""
        return self.name

    @property
    def count_names(self) -> tuple[str, ...]:
        """What an update's counts are called in a table."""
        width = self.symbols // 2
        return tuple(f"count_{symbol:0{width}b}" for symbol in range(self.symbols))

    @property
    def portable(self) -> str | tuple[str, str]:
        """Plain data from which `find` gives this protocol again, on any machine."""
        return self.name if self.source is None else (self.name, self.source)

    def check(self, m: int | None = None) -> None:
        """Refuse a protocol that would fail on a board, with this m. This runs a user's file."""

    def settle_m(self, m: int | None) -> int | None:
        """The m to use when `m` is asked for. None leaves it to the planner."""
        if m is None and not self.has_planner:
            raise InputError(
                f"there is no planner for {self.title}. Give --m, the samples in a window."
            )
        return m

    def chances(
        self, n: int, sources: Sources, delta: float, samples: int, h: int
    ) -> tuple[float, float]:
        """The planner: the chances that a weak opinion is right, and that all opinions are."""
        raise InputError(
            f"there is no planner for {self.title}. Try values of --m with `ssf simulate`."
        )

    def rounds(self, n: int, delta: float, window: int, h: int) -> int:
        """How long the paper allows, when m samples take `window` rounds."""
        return 3 * window

    def ticks(self, model: Model) -> Ints:
        """The rounds, from 0, after which a simulation counts the opinions."""
        return model.ticks()

    def check_model(self, model: Model) -> None:
        model.check_flip(model.windows - 1)

    def caveats(self, model: Model, engine: Engine) -> list[str]:
        """How the engine departs from the model, if it does."""
        return [fast.OUT_OF_STEP] if engine == "fast" and part_filled(model.start) else []

    def advice(self, model: Model) -> str | None:
        """What to try, where a setting is known to disappoint."""
        return None

    def agents(self, state: State, rng: np.random.Generator) -> Agents:
        """Every agent of every trial, in the given state, for the engines of `reference`."""
        raise NotImplementedError(f"{self.title} brings engines of its own")

    def chain(self, model: Model) -> counting.Step | None:
        """One aligned window as a step between counts, if agents are exchangeable."""
        return None

    def engine(self, model: Model, engine: Engine) -> Run:
        """The quickest way to run the model that `engine` allows."""
        if engine == "fast" and not part_filled(model.start) and (step := self.chain(model)):
            return Run(lambda trials, rng: counting.run(model, step, trials, rng), agent_windows=0)

        def by_agent(trials: int, rng: np.random.Generator) -> Trace:
            shape = (trials, model.n)
            correct = model.sources.correct
            state = initial_state(model.start, correct, model.m, shape, rng, self.symbols)
            run = plain.run if engine == "plain" else fast.run
            return run(model, self.agents(state, rng), state.memory, rng)

        return Run(by_agent, model.windows)
