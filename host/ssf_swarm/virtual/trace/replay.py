"""Loads and checks a scene's trace, and plays its links to the simulated radio over time."""

import functools
import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from ssf_swarm.config.files import FileKind, InputFile
from ssf_swarm.errors import InputError
from ssf_swarm.files.text import read_bytes
from ssf_swarm.virtual.scene import Scene

from .folder import FILES, read_folder
from .k7 import is_k7, read_k7
from .lines import MAX_BYTES, read_lines
from .links import Steps, Trace
from .nodes import best_connected, named_nodes
from .sheet import read_sheet

_USABLE = 0.05  # A link that never delivers this share of its packets is as good as dead.


class TracePlayback:
    def __init__(self, steps: Steps, count: int, description: dict[str, Any]) -> None:
        """In `steps`, senders and receivers are board indices, and times are simulated seconds."""
        self.description = description
        self.delivery = np.zeros((count, count))
        """The share of packets that each link now delivers, by sender and receiver."""
        self.next_step_s = 0.0
        self._steps = steps[np.argsort(steps.time_s, kind="stable")]
        self._played = 0
        self.advance(0)

    def advance(self, time_s: float) -> set[int]:
        """Bring `delivery` up to this time, and return the senders whose links changed."""
        times_s = self._steps.time_s
        until = int(times_s.searchsorted(time_s, side="right"))
        due = self._steps[self._played : until]
        # If a link has several steps due, the last one wins.
        self.delivery[due.sender, due.receiver] = due.delivery
        self._played = until
        self.next_step_s = float(times_s[until]) if until < len(times_s) else np.inf
        return set(due.sender.tolist())


def open_replay(scene: Scene, count: int) -> TracePlayback | None:
    """The scene's trace for this many boards, from its start. None if the scene has no trace."""
    _check_keys(scene)
    if scene.trace is None:
        return None
    path = Path(os.path.expanduser(scene.trace))
    if path.name in FILES:
        path = path.parent
    channels = tuple(scene.trace_channels or ())
    trace, sha256 = _read(path, channels, _stamp(path))
    if channels and trace.channels is None:
        raise InputError(f"{path} has no channels. Leave `trace_channels` out.")
    if len(trace.nodes) < count:
        raise InputError(
            f"{path} has {len(trace.nodes)} nodes, too few for {count} boards. Use fewer boards."
        )
    if scene.trace_nodes is None:
        nodes = best_connected(trace, count)
    else:
        nodes = named_nodes(trace, scene.trace_nodes, count, path)
    board = np.full(len(trace.nodes), -1)
    board[nodes] = range(count)
    whole = trace.steps
    steps = Steps(
        whole.time_s / scene.trace_speed, board[whole.sender], board[whole.receiver], whole.delivery
    )
    description = {
        "name": path.resolve().name if path.name in ("", "..") else path.name,
        "format": trace.format,
        "sha256": sha256,
        "nodes": [trace.nodes[node] for node in nodes],
        "channels": trace.channels and list(trace.channels),
        "speed": scene.trace_speed,
        "seconds": trace.seconds,
        "note": trace.note,
    }
    steps = steps[(steps.sender >= 0) & (steps.receiver >= 0)]
    if problem := _problem(steps, count):
        description["problem"] = f"the trace {path} cannot give a working swarm: {problem}"
    return TracePlayback(steps, count, description)


def _problem(steps: Steps, count: int) -> str | None:
    """Why at least half of the boards could never take part on these links; otherwise None."""
    best = np.zeros((count, count))
    np.maximum.at(best, (steps.sender, steps.receiver), steps.delivery)
    works = best >= _USABLE
    if count > 1 and not works.any():
        return (
            f"no link among its {count} chosen nodes ever delivers more than {best.max():.2%} of "
            "packets. Check that its delivery is a share of 1, and not divided by 100 twice."
        )
    if 2 * (sound := int((works.any(axis=0) & works.any(axis=1)).sum())) <= count > 1:
        one_way = f"{(works & ~works.T).sum()} of the {works.sum()} links among them are one-way"
        return (
            f"only {sound} of its {count} chosen nodes both hear and are heard, and {one_way}. "
            "Try fewer boards, or other `trace_nodes` or `trace_channels`."
        )
    return None


def describe(scene: Scene, count: int) -> dict[str, Any] | None:
    """Check the scene's trace without starting a swarm, and describe it for the record."""
    replay = open_replay(scene, count)
    return replay.description if replay else None


def _as_input(path: Path) -> InputFile:
    place = path.expanduser()
    if place.name in FILES:
        place = place.parent
    stamp = _stamp(place)
    if place.is_dir():
        return InputFile(path=str(place), sha256=_read(place, (), stamp)[1])
    return InputFile.of_data(place, MAX_BYTES)


TRACE_FILE = FileKind(_as_input, lambda path: bool(path.strip()) and "\0" not in path)


def _check_keys(scene: Scene) -> None:
    if scene.trace is None:
        for key in ("trace_nodes", "trace_channels", "trace_speed"):
            if getattr(scene, key) != Scene.model_fields[key].default:
                raise InputError(f"`{key}` needs a trace. Give one with --trace, or leave it out.")
    elif not scene.trace.strip() or "\0" in scene.trace:
        raise InputError("`trace` names no file. Give a path, or leave it out.")
    elif scene.loss is not None:
        raise InputError("`loss` and `trace` both set every link. Leave one of them out.")
    channels = scene.trace_channels
    if channels is not None and not 0 < len(channels) == len(set(channels)):
        raise InputError(f"`trace_channels` is {channels}. Name one or more channels, each once.")


def _stamp(path: Path) -> tuple[object, ...]:
    """File metadata that changes when the trace does, as a key for the cache of `_read`."""
    try:
        stats = [
            file.stat() for file in (sorted(path.glob("*.json*")) if path.is_dir() else [path])
        ]
    except OSError as error:
        raise InputError(f"cannot read the trace {path}: {error.strerror}.") from error
    return tuple((stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats)


@functools.lru_cache(maxsize=4)
def _read(path: Path, channels: tuple[int, ...], stamp: object) -> tuple[Trace, str]:
    if path.is_dir():
        return read_folder(path)
    data = read_bytes(path, MAX_BYTES)
    lines = read_lines(data, path)
    trace = read_k7(lines, path, channels) if is_k7(lines, path) else read_sheet(lines, path)
    return trace, hashlib.sha256(data).hexdigest()
