"""Divides a figure's rows into lines and panels, and names those and the axes in words."""

import re
from operator import itemgetter
from pathlib import Path

from ssf_swarm.files.text import printable
from ssf_swarm.sweeps.columns import Row
from ssf_swarm.sweeps.grid import Figure
from ssf_swarm.sweeps.tables import ASKED

Lines = dict[str, list[Row]]
"""Each line's rows in the order of x, by its name."""

_MOST_LINES = 3  # in one panel, if they differ in several settings and so can be parted by one
_MOST_ALIKE = 5  # in one panel otherwise
_AXES = {
    "n": "n, the size of the swarm",
    "m": "m, samples in a window",
    "h": "h, samples in a round",
    "s1": "sources that prefer 1",
    "s0": "sources that prefer 0",
    "bias": "bias, the sources' lead",
    "delta": "δ, the level of noise",
    "delta_prime": "δ′, the level of noise after P",
    "gap": "1 − dδ, the noise's distance from its limit",
    "inject": "δ, the injected noise",
    "loss": "share of packets lost",
    "slot_ms": "slot (ms)",
    "seconds": "length of a trial (s)",
    "windows": "length of a trial (windows)",
    "rounds": "length of a trial (rounds)",
    "seconds_median": "median time to consensus (s)",
    "rounds_median": "median rounds to consensus",
    "consensus_round_median": "median round of first consensus",
    "holding_rounds_median": "median rounds that consensus held",
    "held_to_end": "share of trials that held consensus",
    "success_rate": "share of trials that converged",
    "opinion_correct": "final share of right opinions",
    "weak_correct": "final share of right weak opinions",
}
_PATTERNS = {
    r"groups\.(.+)\.count": r"number of \1",
    r"parameters\.(.+)": r"the parameter \1",
    r"recovery_s_\d+_([a-z]+).*": r"time to recover from \1 (s)",
}


def axis_name(column: str) -> str:
    column = column.removeprefix(ASKED)
    for pattern, words in _PATTERNS.items():
        if found := re.fullmatch(pattern, column):
            return found.expand(words)
    return _AXES.get(column, column)


def panels(wanted: Figure, varied: list[str], rows: list[Row]) -> list[tuple[str, Lines]]:
    """Each panel's title and lines. Points that share an x get lines of their own."""

    def repeats(keys: list[str]) -> int:
        lines = _parted(rows, keys).values()
        return sum(len(own) - len({str(row[wanted.x]) for row in own}) for own in lines)

    by = list(wanted.by)
    for key in varied:
        if key != wanted.x and repeats([*by, key]) < repeats(by):
            by.append(key)
    if all(isinstance(row[wanted.x], int | float) for row in rows):
        first = {name: at for at, name in enumerate(_parted(rows, by))}
        rows = sorted(sorted(rows, key=itemgetter(wanted.x)), key=lambda it: first[_name(it, by)])
    count = len(_parted(rows, by))
    outer = by[:1] if count > _MOST_LINES and len(_parted(rows, by[:1])) < count else []
    found = []
    for title, own in _parted(rows, outer).items():
        lines = list(_parted(own, by[len(outer) :]).items())
        found += [
            (title, dict(lines[at : at + _MOST_ALIKE])) for at in range(0, len(lines), _MOST_ALIKE)
        ]
    return found or [("", {})]


def _parted(rows: list[Row], keys: list[str]) -> Lines:
    lines: Lines = {}
    for row in rows:
        lines.setdefault(_name(row, keys), []).append(row)
    return lines


def _name(row: Row, keys: list[str]) -> str:
    return printable(", ".join(f"{key} = {_asked(row, key)}" for key in keys))


def _asked(row: Row, key: str) -> object:
    """A setting's value, even if a result has its name."""
    value = row.get(ASKED + key, row.get(key))
    if key.endswith("protocol") and value:
        return Path(value).name
    return "unset" if value is None else value
