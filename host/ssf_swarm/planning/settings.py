"""The settings of planning.

A new one goes into `PlanOptions`. It then reaches the planner as `request.NAME`, is stored with the
plan, and holds for every later plan of the run.
"""

from pydantic import BaseModel

from ssf_node.settings import MAX_LINKS, MAX_M
from ssf_swarm.choices import Boosting, H, Per
from ssf_swarm.config.declare import Stage, setting
from ssf_swarm.errors import InputError
from ssf_swarm.protocols.task import TaskSettings
from ssf_swarm.theory.problem import Sources

from .disturbances import Disturbance

MAX_TRIAL_S = 86_400


class PlanOptions(BaseModel):
    """The settings that a plan keeps as they were given, or as the planner settled them."""

    target: float = setting(0.99, "Plan for this share of trials to converge.", Stage.PLAN)
    windows: int = setting(4, "The length of a trial; for SSF from 3 to 50.", Stage.RUN)
    seconds: float | None = setting(
        None, "The length of a trial, in place of `windows`.", Stage.RUN, limits=(0.5, MAX_TRIAL_S)
    )
    h: H | None = setting(
        None,
        "The samples that a board draws in each frame, or all.",
        Stage.PLAN,
        limits=(1, MAX_LINKS),
        unset="all, or m if a window would fill in less than a frame",
    )
    boosting: Boosting = setting(
        "planned", "Give SF the short sub-phases that it needs, or the paper's number.", Stage.PLAN
    )


class PlanSettings(TaskSettings, PlanOptions):
    sources: dict[str, int] | None = setting(
        None,
        "A preference for each source, by board id or name, in place of `s1` and `s0`.",
        Stage.CALIBRATE | Stage.PLAN,
    )
    per: Per = setting(
        "auto", "Whether each board or each link gets its own artificial noise.", Stage.PLAN
    )
    m: int | None = setting(
        None, "Samples in a window.", Stage.PLAN, limits=(1, MAX_M), unset="as planned"
    )
    disturbances: list[Disturbance] = setting(
        [], "What is done to the boards in each trial.", Stage.RUN
    )

    def counted_sources(self) -> Sources:
        if self.sources is None:
            return super().counted_sources()
        preferences = list(self.sources.values())
        if set(preferences) - {0, 1}:
            raise InputError("in [sources], a source's preference is 0 or 1.")
        return Sources(preferences.count(1), preferences.count(0))

    def without_effect(self) -> dict[str, str]:
        protocol = self.implementation()
        reasons: dict[str, str] = {}
        if self.sources is not None:
            reasons |= dict.fromkeys(["s1", "s0"], "[sources] names the sources")
        if not protocol.has_planner:
            reasons["target"] = f"{protocol.title} has no planner"
        if protocol.starts_alone:
            reasons["boosting"] = f"{protocol.title} does not boost"
        else:
            reasons["windows"] = f"{protocol.title} runs to its end"
        if self.seconds is not None:
            reasons["windows"] = "`seconds` sets the length of a trial"
        return reasons
