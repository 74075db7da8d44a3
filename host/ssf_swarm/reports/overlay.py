"""The report that compares several runs. It changes nothing in their folders."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ssf_swarm.errors import InputError
from ssf_swarm.files.output import claimed, writing
from ssf_swarm.files.text import printable
from ssf_swarm.records.header import HEADER
from ssf_swarm.records.reader import load_record
from ssf_swarm.records.record import Record

from . import overlay_figures
from .html import FIGURES, PAGE, embedded, save_figure, write_page
from .summary import Digest, digest

# Identifies a page that this module wrote, and so may replace.
_MARK = '<meta name="generator" content="ssf-swarm, several runs">'
_LONGEST_NAME = 30  # Characters of a run's name in a legend.


@dataclass(frozen=True)
class Overlay:
    page: Path
    figure: Path
    """The convergence figure, as PNG."""
    runs: list[dict[str, Any]]
    """Each record's summary, with its `folder` and the `name` that it has on the page."""


def overlay(given: Iterable[Record | str | Path], folder: Path) -> Overlay:
    with claimed(folder):
        _check_ours(folder)
        digests = [digest(_record(run)) for run in given]
        if not digests:
            raise InputError("there are no runs to report. Name their folders.")
        return _write(digests, folder)


def _write(digests: list[Digest], folder: Path) -> Overlay:
    runs = dict(zip(_names([run.folder for run in digests]), digests, strict=True))
    images = {}
    for name, figure in overlay_figures.of_runs(runs):
        save_figure(figure, folder, name, png=True)
        images[name] = embedded(folder, name)
    _remove_stale(folder, images)
    differing, same = _differences(digests)
    page = write_page(
        folder,
        "overlay.html",
        mark=_MARK,
        runs=runs,
        images=images,
        differing=differing,
        same=same,
    )
    summaries = [
        {"name": name, "folder": run.folder and str(run.folder)}
        | run.summary
        | {"verdict": run.verdict}
        for name, run in runs.items()
    ]
    return Overlay(page, folder / FIGURES / "convergence.png", summaries)


def _record(run: object) -> Record:
    if isinstance(run, str | PathLike):
        return load_record(Path(run))
    if not isinstance(run, Record):
        raise InputError(f"a run is a record or its folder, not {run!r:.60}.")
    return run


def _check_ours(folder: Path) -> None:
    """Refuse a folder with a run, report or figures, unless it is an earlier page of this kind."""
    with writing(folder):
        if (folder / HEADER).exists():
            raise InputError(f"{folder} holds a run, which keeps its report. Choose another --out.")
        if (folder / PAGE).exists():
            with (folder / PAGE).open("rb") as page:
                if _MARK.encode() not in page.read(1000):
                    raise InputError(f"{folder} holds another report. Choose another --out.")
        elif any((folder / FIGURES).glob("[!.]*")):
            raise InputError(f"{folder / FIGURES} holds other figures. Choose another --out.")


def _remove_stale(folder: Path, fresh: Iterable[str]) -> None:
    """Delete the figures of the earlier page that the new page does not replace."""
    earlier = folder / PAGE
    with writing(folder):
        html = earlier.read_text("utf-8", "replace") if earlier.exists() else ""
        for path in (folder / FIGURES).iterdir():
            if path.stem not in fresh and f'href="{FIGURES}/{path.name}"' in html:
                path.unlink()


def _names(folders: list[Path | None]) -> list[str]:
    """A unique name for each run: the shortest tail of its path that no other path shares."""
    paths = [folder.resolve().parts if folder else () for folder in folders]
    names: list[str] = []
    for place, path in enumerate(paths, 1):
        others = set(paths) - {path}
        depth = 1
        while any(other[-depth:] == path[-depth:] for other in others):
            depth += 1
        name = printable("/".join(path[-depth:])).replace("\n", " ") or f"run {place}"
        if len(name) > _LONGEST_NAME:
            name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
        while name in names:
            name += f" #{place}"
        names.append(name)
    return names


def _differences(runs: list[Digest]) -> tuple[list[str], dict[str, str]]:
    """The names of the settings that differ, and the values of those that do not."""
    names = dict.fromkeys(name for run in runs for name in run.settings)
    differing = [name for name in names if len({run.settings.get(name) for run in runs}) > 1]
    return differing, {name: runs[0].settings[name] for name in names if name not in differing}
