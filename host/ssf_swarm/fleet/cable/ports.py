"""Serial ports and pyserial URLs: finding them, opening them, and saying why they will not open."""

import errno
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import serial
from serial.tools import list_ports

from ssf_swarm.errors import BoardError, Reason, logged
from ssf_swarm.log import Log

BAUD = 115_200
USB_IDS = {
    (0x2E8A, 0x0005),  # Raspberry Pi Pico
    (0x303A, 0x4001),  # Espressif, native USB
    (0x303A, 0x1001),
    (0x10C4, 0xEA60),  # USB-to-UART bridges, which other devices use too
    (0x1A86, 0x7523),
    (0x1A86, 0x55D3),
    (0x1A86, 0x55D4),
    (0x0403, 0x6001),
}
_REOPEN_S = 0.5  # Between attempts to open a port.
_SHARED = "is read by another program too{}, which takes its replies. Close that program."
_TERMINAL_SERVERS = {"/dev/ptmx", "/dev/pts/ptmx"}
PORT_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)  # SerialException is an OSError.
if sys.platform != "win32":
    import termios

    PORT_ERRORS += (termios.error,)  # Not an OSError, and pyserial's open() lets it through.


_log = Log(__name__)


def likely_ports() -> list[str]:
    """The ports whose USB ids are those of an ESP32 or a Pico, one for each device.

    With two drivers installed, macOS shows a bridge twice. Apple's port is then chosen. Elsewhere
    a location says nothing: on Windows, two devices can have the same.
    """
    found = [port for port in list_ports.comports() if (port.vid, port.pid) in USB_IDS]
    found.sort(key=lambda port: "usbserial" in port.device)
    devices = {
        (it.device.startswith("/dev/cu.") and it.location) or it.device: it.device for it in found
    }
    return sorted(devices.values())


def ports_seen_in(seconds: float) -> list[str]:
    """`likely_ports`, with those that keep dropping off the bus, as a blank C3's or S3's does."""
    until = time.monotonic() + seconds
    seen = set(likely_ports())
    while time.monotonic() < until:
        time.sleep(0.1)
        seen.update(likely_ports())
    return sorted(seen)


def open_port(name: str) -> serial.Serial:
    write_timeout = None if name.startswith("rfc2217:") else 0.2  # RFC 2217 does not support one.
    return serial.serial_for_url(
        name, BAUD, timeout=0.05, write_timeout=write_timeout, exclusive=True
    )


def close_port(port: serial.Serial) -> None:
    with suppress(*PORT_ERRORS):
        if os.name == "nt":  # Windows would drop DTR first, which resets an ESP32.
            port.rts = False
            port.dtr = False
    with suppress(*PORT_ERRORS):
        port.close()


def port_error(name: str, error: Exception) -> BoardError:
    """Explain a pyserial exception. On Windows and for URLs, only its text gives the cause."""
    code = getattr(error, "errno", None)
    text = str(error)
    message = f"cannot be opened ({error})."
    reason = Reason.NO_PORT
    # Windows calls a port in use "access denied".
    if code in (errno.EBUSY, errno.EAGAIN) or (os.name == "nt" and "PermissionError" in text):
        message = "is in use by another program. Close that program."
        reason = Reason.PORT_BUSY
    elif code in (errno.EACCES, errno.EPERM):
        message = (
            "cannot be opened: permission denied. Join the group that owns it (often dialout)."
        )
        reason = Reason.PERMISSION_DENIED
    elif code == errno.ENOENT or "FileNotFoundError" in text:
        message = "does not exist. Check the cable, and see `ssf devices`."
    elif "multiple access" in text:  # The port was readable, but the read returned nothing.
        message = _SHARED.format("")
        reason = Reason.PORT_BUSY
    elif "option 'control'" in text:
        message = "has no DTR and RTS that its server can set. Add ?ign_set_control to the URL."
    elif "://" in name:
        message = f"cannot be reached ({error}). Check the URL and its server."
    return BoardError(message, reason).caused_by(error)


def other_readers(name: str) -> BoardError | None:
    """An error that names other programs with this port open, or None. It needs Linux's /proc."""
    device = os.path.realpath(name)
    names = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            held = {os.path.realpath(file) for file in (process / "fd").iterdir()}
            # Skip the process that serves a pseudo-terminal: it has both ends open.
            if device in held and not held & _TERMINAL_SERVERS and process.name != str(os.getpid()):
                names.append(f"{(process / 'comm').read_text().strip()}, process {process.name}")
    message = _SHARED.format(f" ({'; '.join(names)})")
    return BoardError(message, Reason.PORT_BUSY) if names else None


class NewPorts:
    """When called, opens the likely ports that have appeared since the last call."""

    def __init__(self, seen: Iterable[str] = ()) -> None:
        self._seen = set(seen)

    def __call__(self, known: set[str]) -> "list[SerialPort]":
        before = self._seen
        now = likely_ports()
        self._seen = set(now)
        return [SerialPort(name) for name in now if name not in known | before]


class SerialPort:
    """A port with a thread that opens it, reads it, and opens it again after it was unplugged."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.problem: BoardError | None = None
        self.openings = 0
        self._stolen_read: BoardError | None = None
        self._serial: serial.Serial | None = None
        self._chunks: deque[bytes] = deque(maxlen=4096)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"port {name}", daemon=True)
        self._thread.start()

    def read(self) -> bytes:
        return b"".join([self._chunks.popleft() for _ in range(len(self._chunks))])

    def write(self, data: bytes) -> None:
        if port := self._serial:
            # pyserial raises TypeError if the reading thread has just closed the port.
            with logged(_log, f"writing to {self.name}", *PORT_ERRORS, TypeError):
                port.write(data)

    def other_reader(self) -> BoardError | None:
        return other_readers(self.name) or self._stolen_read

    def toggle_handshake_lines(self) -> None:
        """Toggle DTR and RTS together, since some boards run only with both low.

        The order matters: RTS asserted without DTR would reset an ESP32.
        """
        # An RFC 2217 server that has no such lines leaves pyserial waiting for seconds.
        if (port := self._serial) and "://" not in self.name:
            with logged(_log, f"setting DTR and RTS of {self.name}", *PORT_ERRORS, TypeError):
                if port.rts:
                    port.rts = False
                    port.dtr = False
                else:
                    port.dtr = True
                    port.rts = True

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=1)

    def _run(self) -> None:
        while True:
            try:
                port = open_port(self.name)
            except PORT_ERRORS as error:
                problem = port_error(self.name, error)
                if str(problem) != str(self.problem):  # Log each problem once, not at every try.
                    _log.info("cannot open %s: %r", self.name, error)
                self.problem = problem
            else:
                self._pump(port)
            if self._closing.wait(_REOPEN_S):
                return

    def _pump(self, port: serial.Serial) -> None:
        self.openings += 1
        self._serial = port
        self.problem = None
        self._stolen_read = None
        _log.info("opened %s", self.name)
        try:
            while not self._closing.is_set():
                self._read_some(port)
        except PORT_ERRORS as error:
            _log.info("reading %s failed: %r", self.name, error)
            message = "was unplugged, or its server hung up."
            self.problem = BoardError(message, Reason.UNPLUGGED).caused_by(error)
        finally:
            self._serial = None
            close_port(port)

    def _read_some(self, port: serial.Serial) -> None:
        try:
            if data := port.read(port.in_waiting or 1):
                self._chunks.append(data)
        except serial.SerialException as error:
            # pyserial raises the same error when another program takes the bytes and when the cable
            # is pulled. If the cable was pulled, the device file is gone or `in_waiting` raises.
            problem = port_error(self.name, error)
            stolen = problem.reason is Reason.PORT_BUSY
            if not stolen or self._closing.wait(0.01) or not os.path.exists(self.name):
                raise
            _ = port.in_waiting
            self._stolen_read = problem
