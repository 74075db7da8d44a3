"""Corrects a record for hooks that changed their boards' roles (source or not, and preference)."""

from dataclasses import replace

from ssf_node.settings import NOT_SOURCE
from ssf_swarm.errors import InputError
from ssf_swarm.records.record import Record
from ssf_swarm.reference.epochs import split_into_epochs


def as_the_hooks_had_it(record: Record) -> tuple[Record, list[str]]:
    """The record with the roles that boards reported at the end, and the ids whose role differed.

    Raises InputError if those roles leave no opinion correct.
    """
    plan = record.plan
    roles = list(record.plan.preferences)
    for at, id in enumerate(plan.boards):
        if (role := record.health.get(id, {}).get("role")) is not None:
            roles[at] = None if role >= NOT_SOURCE else role
    changed = [id for id, a, b in zip(plan.boards, roles, plan.preferences, strict=True) if a != b]
    if not changed:
        return record, []
    if plan.to_reach is None and roles.count(1) == roles.count(0):
        raise InputError("the sources are tied.")
    # Disturbances cannot change these boards' roles, since a hook sets the role in every slot.
    steps = [
        replace(step, boards=tuple(at for at in step.boards if plan.boards[at] not in changed))
        if step.do in ("flip", "prefer")
        else step
        for step in plan.disturbances
    ]
    epochs = tuple(split_into_epochs(roles, steps, plan.to_reach))
    first, *later = (
        each.model_copy(update={"preferences": roles, "disturbances": steps})
        for each in record.plans
    )
    history = replace(record.history, correct=epochs[0].correct, conditions=epochs)
    header = record.header.model_copy(update={"plan": first})
    return replace(record, header=header, later_plans=later, history=history), changed
