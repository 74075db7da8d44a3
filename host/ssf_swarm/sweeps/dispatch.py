"""Hands a sweep's runs to workers, on local cores or on a cluster, and keeps their answers."""

import json
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from queue import Empty
from typing import Any

from ssf_swarm.errors import InputError, SwarmError, warn
from ssf_swarm.progress import Progress, Task
from ssf_swarm.signals import shielded

from .cluster import on_cluster
from .columns import Outcome
from .cores import on_cores, usable_cores
from .folder import SweepFolder
from .measure import job_for
from .worker import CODE, RESUME, News, answer


def on_workers(
    folder: SweepFolder, workers: int | None, scheduler: str | None, progress: Progress
) -> None:
    sweep = folder.sweep
    began = time.monotonic()
    jobs = [
        json.dumps(
            job_for(sweep.on, sweep.measure, run.point.settings, run.key, folder.of_run(run))
        )
        for run in folder.waiting()
    ]
    total = len(folder.runs)

    def take(answers: Iterator[dict[str, Any]]) -> None:
        for count, answered in zip(range(1, len(jobs) + 1), answers, strict=False):
            _keep(folder, answered)
            left_s = (time.monotonic() - began) / count * (len(jobs) - count)
            label = folder.runs[answered["key"]].label(sweep)
            progress(Task("points", left_s, label), total - len(jobs) + count, total)

    progress("points", total - len(jobs), total)
    workers = min(workers or usable_cores(), len(jobs))
    news = News()
    elsewhere: AbstractContextManager[None]
    if scheduler is not None and jobs:
        elsewhere = on_cluster(jobs, scheduler, news)
    elif workers > 1:
        elsewhere = on_cores(jobs, workers, news)
    else:
        take(json.loads(answer(job)) for job in jobs)
        return
    try:
        with elsewhere:
            take(_answers(news))
    finally:
        with shielded():  # However the sweep ended, keep the answers that had already arrived.
            while not news.empty():
                if isinstance(item := news.get(), dict) and "row" in item and item["code"] == CODE:
                    _keep(folder, item)


def _keep(folder: SweepFolder, answered: dict[str, Any]) -> None:
    run = folder.runs[answered["key"]]
    if answered["code"] != CODE:
        raise SwarmError(
            f"a worker has other code ({answered['code']}) than the sweep began with ({CODE}). "
            f"{RESUME}"
        )
    if "error" in answered:
        kind = InputError if answered["bad_input"] else SwarmError
        raise kind(f"at {run.label(folder.sweep)}: {answered['error']}")
    if "failure" in answered:
        folder.fail(run, answered["failure"])
    else:
        folder.keep(run, Outcome(**answered["row"]), answered.get("files", {}))


def _answers(news: News) -> Iterator[dict[str, Any]]:
    said = set()
    while True:
        with suppress(Empty):
            # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
            item = news.get(timeout=0.2)
            if isinstance(item, dict):
                yield item
            elif not isinstance(item, Warning):
                raise item
            elif str(item) not in said:
                said.add(str(item))
                warn(str(item))
