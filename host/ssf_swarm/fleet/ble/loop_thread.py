"""Runs an asyncio event loop on its own thread, for blocking callers.

The caller's own thread may be running a loop already, as in a notebook. Ctrl-C reaches only the
main thread, so a coroutine sees it as a cancellation at an `await`. The loop runs only while a
caller waits for it, which keeps simulated time repeatable.
"""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from ssf_swarm.errors import InputError
from ssf_swarm.signals import shielded

T = TypeVar("T")

_Outcome = SimpleQueue[BaseException | None]


class LoopThread:
    def __init__(self, new_loop: Callable[[], asyncio.AbstractEventLoop]) -> None:
        self._jobs: SimpleQueue[tuple[asyncio.Task[Any], _Outcome] | None] = SimpleQueue()
        made: SimpleQueue[asyncio.AbstractEventLoop] = SimpleQueue()
        self._thread = threading.Thread(
            target=self._serve, args=(new_loop, made), name="bluetooth", daemon=True
        )
        self._thread.start()
        self._loop = made.get()

    def run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        if self._loop.is_closed():
            coroutine.close()
            raise InputError("this fleet has been closed. Connect again.")
        task = self._loop.create_task(coroutine)
        try:
            self._finish(task)
        except BaseException:
            with shielded(), suppress(BaseException):
                self._loop.call_soon_threadsafe(task.cancel)
                self._finish(task)
            raise
        return task.result()

    def close(self) -> None:
        self.run(_cancel_the_rest())
        self._jobs.put(None)
        self._thread.join()

    def _finish(self, task: asyncio.Task[Any]) -> None:
        outcome: _Outcome = SimpleQueue()
        self._jobs.put((task, outcome))
        while True:
            with suppress(Empty):
                error = outcome.get(timeout=0.02)  # On Windows, Ctrl-C cannot end a plain wait.
                break
        if error:
            raise error

    def _serve(
        self,
        new_loop: Callable[[], asyncio.AbstractEventLoop],
        made: SimpleQueue[asyncio.AbstractEventLoop],
    ) -> None:
        # Create the loop here: on the main thread, Windows' loop would take over the signals.
        loop = new_loop()
        made.put(loop)
        while job := self._jobs.get():
            task, outcome = job
            try:
                task.result() if task.done() else loop.run_until_complete(task)
            except BaseException as error:
                outcome.put(error)
            else:
                outcome.put(None)
        loop.close()


async def _cancel_the_rest() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)
