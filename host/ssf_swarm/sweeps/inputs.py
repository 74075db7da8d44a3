"""Turns the files that a point names into plain data that any worker can use.

A point is identified by its files' contents, not their paths, so editing a file measures the point
again. Matrices and protocol files are sent with the point. A trace may be 50 MB, so only its path
and hash are sent.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError
from ssf_swarm.experiment.connect import parse_simulated
from ssf_swarm.experiment.file import Experiment, is_level
from ssf_swarm.files.matrix import matrix_in
from ssf_swarm.fleet.deploy.bundle import HOOK_FILE
from ssf_swarm.fleet.deploy.hook import read_hook
from ssf_swarm.protocols.registry import find, is_path
from ssf_swarm.virtual.trace import describe

Point = dict[str, Any]


def dotted(table: Point) -> Point:
    """Flatten nested tables into dotted keys, such as `scene.range_m`."""
    flat: Point = {}
    for key, value in table.items():
        inner = dotted(value) if isinstance(value, dict) else None
        flat |= {key: value} if inner is None else {f"{key}.{k}": v for k, v in inner.items()}
    return flat


def nested(point: Point) -> Point:
    """Turn dotted keys into nested tables, merging them into any table that the point has."""
    whole = {key: value for key, value in point.items() if "." not in key}
    for key in (key for key in point if "." in key):
        table, _, rest = key.partition(".")
        before = whole.get(table)
        whole[table] = nested((before if isinstance(before, dict) else {}) | {rest: point[key]})
    return whole


def located(point: Point, sweep_file: Path) -> Point:
    """The point with its matrix files read, and other paths resolved against the sweep file."""
    point = dict(point)
    for key in point.keys() & {"noise", "inject"}:
        if not (key == "inject" and is_level(point[key])):
            point[key] = matrix_in(sweep_file, key, point[key])
    if isinstance(protocol := point.get("protocol"), str) and is_path(protocol):
        point["protocol"] = str((sweep_file.parent / protocol).absolute())
    if isinstance(hook := point.get("hook"), str):
        point["hook"] = str((sweep_file.parent / hook).absolute())
    if isinstance(point.get("scene"), dict):
        point["scene"] = dict(point["scene"])
    for table in (point, point.get("scene")):
        if isinstance(table, dict) and isinstance(trace := table.get("trace"), str) and trace:
            table["trace"] = str((sweep_file.parent / Path(trace).expanduser()).absolute())
    return point


def packed(point: Point) -> Point:
    """Add the protocol file's text and the trace's hash to a point from `located`."""
    point = dict(point)
    if "protocol" in point:
        point["protocol"] = find(point["protocol"]).portable
    if "hook" in point:
        point["hook"] = read_hook(point["hook"]).decode()
    if trace := point.pop("trace", None) or point.get("scene", {}).get("trace"):
        point["scene"] = point.get("scene", {}) | {"trace": trace}
        point["trace_sha256"] = _trace_hash(point)
    return point


def placeless(point: Point) -> Point:
    """A packed point without its trace's path, which does not affect the result."""
    return point | {"scene": point["scene"] | {"trace": ""}} if "trace_sha256" in point else point


def hashes(point: Point) -> dict[str, str]:
    """The columns that say which files a packed point was measured with."""
    sha256 = getattr(find(point.get("protocol", "ssf")), "sha256", None)
    found = {"protocol_sha256": sha256, "trace_sha256": point.get("trace_sha256")}
    return {column: digest for column, digest in found.items() if digest}


@contextmanager
def unpacked(point: Point) -> Iterator[Point]:
    """Turn a packed point back into an experiment's settings, with files on this machine."""
    point = dict(point)
    if (expected := point.pop("trace_sha256", None)) and _trace_hash(point) != expected:
        raise InputError(
            f"a worker's {point['scene']['trace']} is not the trace that the sweep began with. "
            "Give every worker the same file at that path."
        )
    protocol = find(point.get("protocol", "ssf"))
    files = {"protocol": (protocol.name, protocol.source), "hook": (HOOK_FILE, point.get("hook"))}
    with tempfile.TemporaryDirectory() as folder:
        for key, (name, text) in files.items():
            if text is not None:
                Path(folder, name).write_text(text, encoding="utf-8-sig", newline="")
                point[key] = str(Path(folder, name))
        yield point


def _trace_hash(point: Point) -> str:
    keys: Point = {"boards": "virtual:2"} | {
        k: point[k] for k in point.keys() & {"boards", "scene"}
    }
    experiment = Experiment(**keys)
    simulated = parse_simulated(experiment.boards)
    trace = describe(experiment.scene, simulated[1] if simulated else 2)
    assert trace
    return str(trace["sha256"])
