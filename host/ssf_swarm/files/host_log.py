"""Writes `host.log` in the folder of a run or a calibration.

It holds messages of level INFO and above, and the last control frames before any failure.
"""

import logging
import platform
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import RotatingFileHandler
from pathlib import Path

from ssf_node import VERSION
from ssf_swarm import log
from ssf_swarm.errors import BoardError, InputError

from .output import HOST_LOG, claimed, holds_results

MAX_BYTES = 1_000_000  # The log is then rotated to host.log.1, so both take at most twice this.

# Control frames held for each board: enough for a command, all its retries, and the few frames
# before it.
_FRAMES = 24
_log = log.Log(__name__)


@contextmanager
def host_log(folder: str | Path | None) -> Iterator[None]:
    """Lock the folder, and log to it within this block. Does nothing if `folder` is None.

    A job that is refused or interrupted before it has any result leaves no log behind.
    """
    path = Path(folder or "", HOST_LOG).absolute()
    if folder is None or any(getattr(file, "path", None) == path for file in log.open_files):
        yield
        return
    with claimed(Path(folder)):
        keep = path.exists()
        log.open_files.append(file := _HostLog(path))
        _log.info(
            "ssf-swarm %s, Python %s, %s", VERSION, platform.python_version(), platform.system()
        )
        try:
            yield
        except (InputError, KeyboardInterrupt) as error:
            _log.info("ended by %r", error)
            raise
        except Exception as error:
            keep = True
            file.write_frames(None)
            _log.error("ended by %r", error, exc_info=error)
            if isinstance(error, BoardError):
                error.add_note(f"The log is in {Path(folder, HOST_LOG)}.")
            raise
        finally:
            log.open_files.remove(file)
            with suppress(OSError):
                file.close()
            if not (keep or holds_results(Path(folder))):
                path.unlink(missing_ok=True)


class _HostLog(RotatingFileHandler):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "a", MAX_BYTES, 1, "utf-8", delay=True, errors="backslashreplace")
        self.path = path
        self.setFormatter(logging.Formatter(log.FORMAT))
        self._frames = defaultdict[str, deque[tuple[float, str, str]]](
            lambda: deque(maxlen=_FRAMES)
        )

    def write(self, record: logging.LogRecord) -> None:
        self.handle(record)

    def hold_frame(self, at: float, who: str, text: str) -> None:
        self._frames[who].append((at, who, text))

    def write_frames(self, who: str | None) -> None:
        """Write the held control frames of one board, or of all boards if `who` is None."""
        for name in list(self._frames) if who is None else [who]:
            for frame in list(self._frames.pop(name, ())):
                self.handle(
                    logging.LogRecord(log.ROOT, logging.DEBUG, "", 0, log.FRAME_FORMAT, frame, None)
                )

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore write errors: a full disk must not end a run, nor flood standard error."""
