"""The settings of a run's trials and of its record."""

from pydantic import field_validator

from ssf_swarm.choices import Replan
from ssf_swarm.config.declare import Configuration, Stage, setting
from ssf_swarm.theory.problem import check_range

MAX_TRIALS = 100_000


class RunSettings(Configuration):
    trials: int = setting(
        10,
        "How many trials. More of them make a longer calibration pay.",
        Stage.CALIBRATE | Stage.RUN,
        limits=(1, MAX_TRIALS),
    )
    replan: Replan | None = setting(
        None,
        "Whether to plan the artificial noise and m again if the channel drifts.",
        Stage.RUN,
        unset="auto, or never if `calibration` or `m` is given",
    )
    seed: int = setting(
        0,
        "For the starts, and all that simulated boards do.",
        Stage.CONNECT | Stage.RUN,
        limits=(0, 2**63),
    )
    out: str | None = setting(None, "A new folder for the results.", Stage.RUN, unset="under runs/")
    note: str = setting("", "Kept in the record, and shown in the report.", Stage.RUN)

    @field_validator("note")
    @classmethod
    def _is_short(cls, note: str) -> str:
        check_range("the length of `note`", len(note), 0, 10_000)
        return note
