"""Runs a subprocess such as mpremote or esptool, and kills it if it stops printing."""

import subprocess
import threading
from contextlib import suppress
from queue import Empty, SimpleQueue


def run_until_silent(
    command: list[str], silence_s: float, environment: dict[str, str] | None = None
) -> tuple[bool, str]:
    """Return whether the command succeeded, and its output. Kill it after `silence_s` of none."""
    chunks = SimpleQueue[bytes]()
    output = b""
    pipe = subprocess.PIPE
    none = subprocess.DEVNULL
    with subprocess.Popen(
        command, 0, stdin=none, stdout=pipe, stderr=subprocess.STDOUT, env=environment
    ) as child:

        def read() -> None:
            with suppress(OSError, ValueError):  # The pipe is closed once the program is killed.
                while child.stdout and (chunk := child.stdout.read(4096)):
                    chunks.put(chunk)
            chunks.put(b"")

        threading.Thread(target=read, daemon=True).start()
        try:
            while chunk := chunks.get(timeout=silence_s):
                output += chunk
        except Empty:
            child.kill()
            output += b"\nit stopped answering"
    return child.returncode == 0, output.decode(errors="replace")
