"""The host's log, through `logging` under the name `ssf_swarm`. It is silent until that is set up.

INFO tells of ports, connections, retries, and what bleak or pyserial raised. DEBUG adds every
control frame. The swarm key is in no frame, and `console_text` keeps it out of what boards print.
"""

import logging
import re
from typing import Any, Protocol

ROOT = "ssf_swarm"
FORMAT = "%(asctime)s %(levelname)s %(name)s: %(message)s"
FRAME_FORMAT = "%.3f s %s %s"  # the fleet's time, the board or port, and the frame

# Matches a bytes literal. A board at the REPL echoes a file that is being copied to it in this
# form, and the file may hold the swarm key.
_BYTES_LITERAL = re.compile(r"""\bb['"]|\\x""")

logging.getLogger(ROOT).addHandler(logging.NullHandler())


class LogFile(Protocol):
    """A `host.log`. It gets every message, whatever level the user has set for `logging`."""

    def write(self, record: logging.LogRecord) -> None: ...

    def hold_frame(self, at: float, who: str, text: str) -> None: ...

    def write_frames(self, who: str) -> None: ...


open_files: list[LogFile] = []


class Log(logging.LoggerAdapter[logging.Logger]):
    """A module's logger, which also writes to each open `host.log`."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if open_files and level >= logging.INFO:
            error = kwargs.get("exc_info")
            info = (type(error), error, error.__traceback__) if error else None
            record = logging.LogRecord(self.name, level, "", 0, msg, args, info)
            for file in list(open_files):
                file.write(record)
        super().log(level, msg, *args, **kwargs)

    def frame(self, at: float, who: str, text: str) -> None:
        """Log a command or a reply. It reaches `host.log` only if the board `who` later fails."""
        for file in open_files:
            file.hold_frame(at, who, text)
        self.logger.debug(FRAME_FORMAT, at, who, text)

    def failure(self, who: str, message: str, cause: BaseException | None) -> None:
        for file in list(open_files):
            file.write_frames(who)
        self.warning("%s", message, exc_info=cause)


def console_text(text: str) -> str:
    """What a board or mpremote printed, without any line that could hold a part of the key."""
    return "\n".join(line for line in text.splitlines() if not _BYTES_LITERAL.search(line))
