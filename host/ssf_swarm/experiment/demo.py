"""`ssf demo`: an experiment on 16 virtual boards, with artificial noise and then without."""

from pathlib import Path

from ssf_swarm.arguments import plain_numbers
from ssf_swarm.files.host_log import host_log
from ssf_swarm.files.output import check_unused
from ssf_swarm.planning.api import plan
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.records.record import Record
from ssf_swarm.snapshot import Watch

from .job import prepare, run_plan
from .settings import Experiment

WITHOUT_P = "without-P"


@plain_numbers
def demo(
    out: str | Path | None = None,
    *,
    seed: int = 0,
    progress: Progress = quietly,
    watch: Watch | None = None,
) -> tuple[Record, Record]:
    """Run the demo, and return its records with P and without P.

    The record without P is written to a subfolder of `out`.
    """
    if out is not None:
        check_unused(Path(out))
    folders = (None, None) if out is None else (str(out), str(Path(out, WITHOUT_P)))
    with_p = Experiment(
        loss=0.3, start="wrong", trials=12, replan="never", seed=seed, out=folders[0]
    )
    without = with_p.model_copy(update={"artificial": "none", "out": folders[1]})
    with host_log(out), with_p.connect() as fleet:
        planned = prepare(fleet, with_p, progress)
        unaided = plan(planned.calibration, artificial="none")
        record = run_plan(fleet, planned, with_p, progress, watch)
        return record, run_plan(fleet, unaided, without, progress, watch)
