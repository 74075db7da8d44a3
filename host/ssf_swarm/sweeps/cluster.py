"""Runs a sweep's points on a Dask cluster, which may be misconfigured or lost at any moment.

- A point goes only to workers whose code matches ours, because a worker exits if it cannot unpickle
  a task. Workers come and go, so points are submitted a few at a time.
- Dask waits for ever on a silent peer, so every request here has a timeout.
- The client has its own thread and event loop, since the caller's loop may already be running.
"""

import asyncio
import json
import logging
import pkgutil
import ssl
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Event, Thread
from typing import Any

from ssf_swarm.errors import InputError, SwarmError, SwarmWarning, warn

from .worker import CODE, RESUME, News, answer

_REPLY_S = 10.0  # The timeout for connecting, and for each request.
_SILENCE_S = 15.0
"""How long a worker may be silent before a warning, and the wait for a new one if all are lost."""
_PAUSED_S = 15.0  # How long a worker may pause for lack of memory before a warning.
_CLOSE_S = 2.0  # The timeout for closing the client.
_POLL_S = 0.5  # The interval between checks of the scheduler's list of workers.
_MAX_LOSSES = 3  # The sweep ends when one point has lost all its workers this many times.
# A remote call that returns the peer's `CODE`. It uses only the standard library, so a peer without
# ssf-swarm can still unpickle it.
_WHICH_CODE = (pkgutil.resolve_name, "ssf_swarm.sweeps.worker:CODE")
_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
_EXAMPLE = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."


@contextmanager
def on_cluster(jobs: list[str], address: str, news: News) -> Iterator[None]:
    """Run the jobs on the cluster until the `with` block ends. Answers arrive on `news`."""
    cluster = _Cluster(address, _security_for(address), jobs, news)
    thread = Thread(target=lambda: asyncio.run(cluster.serve()), daemon=True)
    with ExitStack() as stack:
        # These loggers print tracebacks for faults that this module reports in one line.
        for logger in map(logging.getLogger, _LOGGERS):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        thread.start()
        stack.callback(thread.join, 2 * _CLOSE_S)
        stack.callback(cluster.leave.set)
        try:
            yield
        except KeyboardInterrupt:
            if cluster.handed:
                warn(
                    "points that are running on the cluster go on to their end, as Dask cannot "
                    f"stop them; the rest are cancelled. {RESUME}"
                )
            raise


def _security_for(address: str) -> Any:
    """Dask's TLS settings. Refuses an address that cannot work, which Dask would keep retrying."""
    try:
        from distributed import Security
        from distributed.comm import addressing, registry
    except ImportError as error:
        raise SwarmError(
            '--scheduler needs Dask. In the checkout: pip install ".[dask]"'
        ) from error
    try:
        scheme, place = addressing.parse_address(address)
        registry.get_backend(scheme)
        if scheme in ("tcp", "tls", "ws", "wss"):
            host, port = addressing.parse_host_port(place)
            if not (host.encode("idna") and 0 < port < 65536) or " " in host:
                raise ValueError
    except (ValueError, ImportError) as error:
        raise InputError(f"cannot read --scheduler {address!r}. {_EXAMPLE}") from error
    try:
        security = Security()  # type: ignore[no-untyped-call]
        context = security.get_connection_args("client")["ssl_context"]  # type: ignore[no-untyped-call]
    except (OSError, ValueError, ssl.SSLError) as error:
        raise InputError(
            f"cannot load the certificates in Dask's configuration: {error}."
        ) from error
    if scheme == "tls" and not context:
        raise InputError(
            f"{address} needs certificates, and Dask's configuration has none. Set ca-file, "
            "client.cert and client.key under distributed.comm.tls."
        )
    if scheme == "tcp" and security.require_encryption:
        raise InputError(f"Dask's configuration requires encryption. Use tls://{place}.")
    return security


def _fault(who: str, reply: object) -> str | None:
    """What is wrong with a worker or scheduler that gave this reply to `_WHICH_CODE`."""
    if reply == CODE:
        return None
    if isinstance(reply, ModuleNotFoundError) and reply.name == "ssf_swarm":
        return f"{who} lacks ssf-swarm. Install it there, and restart it."
    other = reply if isinstance(reply, str) else "another release, or a broken one"
    return (
        f"{who} has other code ({other}) than this machine ({CODE}). "
        "Install the same ssf-swarm there, and restart it."
    )


class _Cluster:
    def __init__(self, address: str, security: Any, jobs: list[str], news: News) -> None:
        self.leave = Event()
        self.handed: dict[asyncio.Task[None], tuple[str, set[str]]] = {}
        """Each job that the scheduler has, and the workers that may take it."""
        self._address = address
        self._security = security
        self._news = news
        self._waiting = deque(jobs)
        self._threads: dict[str, int] = {}  # Thread counts of the workers that have our code.
        self._asked: set[str] = set()
        # Each worker's latest heartbeat, and our own clock's time when we first saw it.
        self._heartbeats: dict[str, tuple[float, float]] = {}
        self._paused_at: dict[str, float] = {}
        self._losses: Counter[str] = Counter()
        self._last_lost: tuple[str, float] | None = None
        self._client: Any = None

    async def serve(self) -> None:
        work = asyncio.create_task(self._work())
        while not (work.done() or self.leave.is_set()):
            await asyncio.wait([work], timeout=0.05)
        if work.done() and isinstance(error := work.exception(), Exception):
            self._news.put(error)
        tasks = [work, *self.handed]
        for task in tasks:
            task.cancel()
        # Collect the failures, or asyncio prints one for each task when the scheduler is lost.
        await asyncio.gather(*tasks, return_exceptions=True)
        if self._client is not None:
            with suppress(Exception):
                await self._client.close(timeout=_CLOSE_S)
            # Otherwise the client tries to close again when it is garbage-collected.
            self._client.status = "closed"

    async def _work(self) -> None:
        await self._connect()
        try:
            await self._check_scheduler()
            await self._survey()
            if not self._threads:
                self._warn(f"the cluster at {self._address} has no workers yet. Waiting for one.")
            while self._waiting or self.handed:
                await self._hand_out(time.monotonic() + _POLL_S)
                await self._survey()
        except OSError as error:
            raise SwarmError(f"the scheduler at {self._address} was lost. {RESUME}") from error

    async def _connect(self) -> None:
        import distributed

        dask: Any = distributed
        try:
            self._client = dask.Client(
                self._address,
                timeout=_REPLY_S,
                security=self._security,
                set_as_default=False,
                asynchronous=True,
            )
            await asyncio.wait_for(self._client, _REPLY_S)
        except Exception as error:  # A server that is not a scheduler can cause any error.
            cause = "" if isinstance(error, TimeoutError) else f" ({error!s:.100})"
            raise SwarmError(
                f"no Dask scheduler answers at {self._address}{cause}. Start one, or check the "
                "address: it is the scheduler's own, not its dashboard's."
            ) from error

    async def _check_scheduler(self) -> None:
        try:
            reply = await asyncio.wait_for(self._client.run_on_scheduler(*_WHICH_CODE), _REPLY_S)
        except (ImportError, AttributeError, SyntaxError) as error:
            reply = error
        if fault := _fault(f"the scheduler at {self._address}", reply):
            raise SwarmError(fault)

    async def _survey(self) -> None:
        """Update the usable workers from the scheduler's list, and warn of lost or stalled ones."""
        if self._client.status != "running":
            raise ConnectionError
        workers = (await asyncio.wait_for(self._client.scheduler.identity(), _REPLY_S))["workers"]
        now = time.monotonic()
        for name in self._threads.keys() - workers.keys():
            del self._threads[name]
            self._last_lost = name, now
            self._warn(f"worker {name} was lost. {len(self._threads)} remain.")
        self._asked &= workers.keys()
        for name, worker in workers.items():
            if stall := self._stall(name, worker, now):
                self._warn(f"worker {name} {stall}; Ctrl-C ends the wait. {RESUME}")
        await self._admit({n: w["nthreads"] for n, w in workers.items() if n not in self._asked})
        if self._last_lost and not self._threads and now - self._last_lost[1] > _SILENCE_S:
            raise SwarmError(f"the last worker, {self._last_lost[0]}, was lost. {RESUME}")

    def _stall(self, name: str, worker: dict[str, Any], now: float) -> str | None:
        """Why a worker that the scheduler still lists is making no progress, or None."""
        if self._heartbeats.get(name, (None,))[0] != worker["last_seen"]:
            self._heartbeats[name] = worker["last_seen"], now
        if worker["status"] != "paused":
            self._paused_at.pop(name, None)
        elif now - self._paused_at.setdefault(name, now) > _PAUSED_S:
            return "has paused for want of memory. Its points wait until it has more"
        if now - self._heartbeats[name][1] > _SILENCE_S:
            silent = f"has been silent for {_SILENCE_S:.0f} s"
            return f"{silent}. Its points wait until the scheduler gives it up"
        return None

    async def _admit(self, newcomers: dict[str, int]) -> None:
        """Check new workers' code. A mismatch is an error, or a warning if others are working."""
        running = bool(self._threads)
        replies = await asyncio.gather(*map(self._ask, newcomers))
        for (name, threads), reply in zip(newcomers.items(), replies, strict=True):
            if isinstance(reply, OSError | KeyError):  # Silent or gone. If it stays, ask again.
                self._warn(f"worker {name} does not answer, and gets no points until it does.")
                continue
            self._asked.add(name)
            if not (fault := _fault(f"worker {name}", reply)):
                self._threads[name] = threads
            elif running:
                self._warn(f"{fault} It gets no points.")
            else:
                raise SwarmError(fault)

    async def _ask(self, worker: str) -> object:
        question = self._client.run(*_WHICH_CODE, workers=[worker], on_error="return")
        try:
            return (await asyncio.wait_for(question, _REPLY_S))[worker]
        except (OSError, KeyError) as error:
            return error

    async def _hand_out(self, until: float) -> None:
        """Requeue jobs whose workers are all gone, then keep two jobs submitted for each thread."""
        for task, (job, allowed) in list(self.handed.items()):
            if not (task.done() or allowed & self._threads.keys()):
                task.cancel()
                del self.handed[task]
                self._waiting.appendleft(job)
                self._losses[job] += 1
                if self._losses[job] >= _MAX_LOSSES:
                    raise SwarmError(f"workers keep dying, perhaps for want of memory. {RESUME}")
        while (left := until - time.monotonic()) > 0:
            while self._waiting and len(self.handed) < 2 * sum(self._threads.values()):
                job = self._waiting.popleft()
                allowed = set(self._threads)
                self.handed[asyncio.create_task(self._measure(job, allowed))] = job, allowed
            if not self.handed:
                await asyncio.sleep(left)
                return
            done, _ = await asyncio.wait(self.handed, timeout=left, return_when="FIRST_COMPLETED")
            for task in done:
                del self.handed[task]
                task.result()

    async def _measure(self, job: str, allowed: set[str]) -> None:
        from distributed import KilledWorker

        future = None
        try:
            future = self._client.submit(answer, job, workers=list(allowed), pure=False)
            self._news.put(json.loads(await future))
        except KilledWorker as error:
            raise SwarmError(
                f"workers keep dying on one point, perhaps for want of memory; the last was "
                f"{error.last_worker.address}. {RESUME}"
            ) from error
        except Exception as error:
            # A scheduler cancels its tasks before it shuts down. Wait, to report that as the cause.
            await asyncio.sleep(_POLL_S)
            await self._survey()
            raise SwarmError(f"the cluster failed a point ({error!r:.200}). {RESUME}") from error
        finally:
            if future is not None:
                future.release()

    def _warn(self, message: str) -> None:
        self._news.put(SwarmWarning(message))
