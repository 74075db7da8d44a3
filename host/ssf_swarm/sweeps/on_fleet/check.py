"""Refuses a fleet that cannot run a sweep, or that differs from the one on which it was begun."""

from ssf_swarm.errors import InputError, Reason
from ssf_swarm.files.schema import validated
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.planning.api import request_for
from ssf_swarm.sweeps.folder import SweepFolder
from ssf_swarm.sweeps.study import INDEX
from ssf_swarm.virtual.scene import Scene


def check_fleet(folder: SweepFolder, fleet: Fleet) -> None:
    if (most := max(run.point.n or 2 for run in folder.waiting())) > len(fleet.boards):
        raise InputError(f"a point has n = {most}, and there are {len(fleet.boards)} boards.")
    for kind in {outcome.kind for outcome in folder.finished.values()} - {fleet.kind}:
        if fleet.kind:
            raise InputError(
                f"{folder.path} holds runs of {kind} boards, and these are {fleet.kind}. "
                "Choose another --out."
            )

    for run in folder.waiting():
        request_for(run.experiment, [str(board.id) for board in fleet.boards], fleet.names)
    size = whole_size(folder)
    here = sum(board.ok or board.reason is Reason.IN_A_TRIAL for board in fleet.boards)
    if size not in (None, here) and any(not it.point.n for it in folder.waiting()):
        raise InputError(
            f"{folder.path} holds runs on all of {size} boards, and these are "
            f"{here}. Give the same number, set `n`, or choose another --out."
        )
    room = folder.waiting()[0].experiment.room().model_copy(update={"trace": None})
    has = fleet.opened_with.get("scene", Scene()).model_copy(update={"trace": None})
    before = validated(Scene, folder.fleet.get("scene", has), folder.path / INDEX)
    if folder.finished and before.model_copy(update={"trace": None}) != has:
        raise InputError(f"{folder.path} holds runs in another room. Choose another --out.")
    trace = folder.waiting()[0].experiment.file("trace")
    if room not in (Scene(), has) or (trace and trace.sha256 != (fleet.trace or {}).get("sha256")):
        raise InputError(
            "the sweep sets a `loss`, `trace` or `scene` that this fleet does not have."
        )


def whole_size(folder: SweepFolder) -> int | None:
    """How many boards the finished runs had, of the points that give no `n`."""
    return next((it.n for key, it in folder.finished.items() if not folder.runs[key].point.n), None)
