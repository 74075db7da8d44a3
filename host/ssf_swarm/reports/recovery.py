"""How long a swarm took to recover after each disturbance."""

from dataclasses import dataclass

import numpy as np

from ssf_swarm.records.record import Record
from ssf_swarm.reference.history import History
from ssf_swarm.theory.noise import Floats

from .print_style import Strip, style
from .series import moments


@dataclass(frozen=True)
class Recovery:
    """The recovery from all the disturbances that happen at one time, `at_s`."""

    at_s: float
    name: str
    length_s: float
    """The time until the next disturbance, or the end of the trial."""
    seconds: Floats
    """For each trial, the time until all boards stayed correct; infinite if they never did."""
    expected: Floats
    """As `seconds`, for the reference's trials. Empty if there is no reference."""

    def strip(self, look: int = 0, prefix: str = "") -> Strip:
        label = f"{prefix}{self.name} at {self.at_s:g}\N{NO-BREAK SPACE}s"
        return Strip(label, self.seconds, self.length_s, style(look), self.expected)


def recoveries(record: Record, reference: History | None = None) -> list[Recovery]:
    history = record.counted
    return [
        Recovery(
            at_s,
            name,
            history.epochs[epoch].duration_s,
            _seconds(history.epochs[epoch]),
            np.empty(0) if reference is None else _seconds(reference.epochs[epoch]),
        )
        for epoch, (at_s, name) in enumerate(moments(record.plan).items(), 1)
    ]


def _seconds(part: History) -> Floats:
    return np.where(part.present.any(axis=1), part.seconds, np.inf)
