"""Whether the code in a record is the user's own. A folder may have come from anyone."""

from pathlib import Path

from ssf_swarm.config.files import homes_of
from ssf_swarm.errors import InputError
from ssf_swarm.fleet.deploy.hook import HOOK_KIND
from ssf_swarm.protocols.task import PROTOCOL_FILE
from ssf_swarm.records.header import Header


def require_own_code(header: Header, folder: Path) -> None:
    if foreign := code_needing_trust(header, folder):
        raise InputError(f"resuming {folder} runs the {foreign[0]} file in it. Add --trust.")


def code_needing_trust(header: Header, folder: Path) -> list[str]:
    """The settings whose code the user does not have, unchanged, where the run found it."""
    return [
        name
        for name, file in header.inputs.items()
        if file.text is not None
        if came_with(folder, file.path)
        or not (HOOK_KIND if name == "hook" else PROTOCOL_FILE).is_unchanged(file)
    ]


def came_with(folder: Path, path: str) -> bool:
    """Whether a file lies in a run's folder, or in that of the sweep that holds the run."""
    above = Path(path).resolve().parents
    return any(it in above for it in homes_of(folder))
