"""The pseudo-terminal on which MicroPython's Unix port runs, made to act as a board's console."""

import os
import re
import termios
import tty

_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n"
_FRIENDLY_PROMPT = b">>> "


class PtyConsole:
    """One interpreter's console. Pass `terminal` to the child process, then close it."""

    def __init__(self, raw: bool) -> None:
        self._near, self.terminal = raw_terminal()
        modes = termios.tcgetattr(self.terminal)
        modes[tty.LFLAG] |= termios.ISIG | termios.NOFLSH
        disabled = os.fpathconf(self.terminal, "PC_VDISABLE")
        modes[tty.CC][termios.VQUIT] = modes[tty.CC][termios.VSUSP] = disabled
        termios.tcsetattr(self.terminal, termios.TCSANOW, modes)
        self.raw = raw
        """Whether the interpreter is in the raw REPL. A soft reset does not leave it."""
        self.interruptible = False
        self._tail = b""
        self._hidden: bytes | None = None

    def fileno(self) -> int:
        return self._near

    def begin_repl(self) -> None:
        """The Unix port starts in the friendly REPL. If `raw`, switch over and hide the output."""
        self.interruptible = True
        if self.raw:
            self._hidden = b""
            os.write(self._near, b"\x15\x01")  # Ctrl-A counts only on an empty line.

    def write(self, data: bytes) -> None:
        os.write(self._near, data if self.interruptible else data.replace(b"\x03", b""))

    def read(self) -> bytes:
        try:
            data = os.read(self._near, 65536)
        except OSError:  # Nothing yet, or the interpreter has ended.
            return b""
        data = re.sub(rb"(?<!\r)\n", b"\r\n", data)  # As a board's print does.
        if self._hidden is not None:
            self._hidden = self._hidden[-len(_RAW_PROMPT) :] + data
            _, prompt, rest = self._hidden.partition(_RAW_PROMPT)
            if not prompt:
                return b""
            data = prompt + rest
            self._hidden = None
        seen = self._tail + data
        if _RAW_PROMPT in seen or _FRIENDLY_PROMPT in seen:
            self.raw = seen.rfind(_RAW_PROMPT) > seen.rfind(_FRIENDLY_PROMPT)
        self._tail = seen[-len(_RAW_PROMPT) :]
        return data

    def close(self) -> None:
        os.close(self._near)


def raw_terminal() -> tuple[int, int]:
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    return near, far
