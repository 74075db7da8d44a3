"""Runs inside a `micropython` board: `bluetooth`, passed through to the host's stand-in."""

import host_link
import uos

if not uos.getenv("SSF_BLUETOOTH"):
    raise ImportError("no module named 'bluetooth'")

UUID = str


_leaks: "list[bytearray]" = []


class BLE:
    def gatts_write(self, handle: int, data: bytes) -> None:
        """Also allocate what the stack has leaked: the firmware calls this after a connection."""
        if more := host_link.call("leaked") - sum(len(leak) for leak in _leaks):
            _leaks.append(bytearray(more))
        host_link.call("gatts_write", handle, data)

    def irq(self, handler: object) -> None:
        host_link.handlers[0] = handler
        host_link.call("irq", handler is not None)

    def gatts_read(self, handle: int) -> object:
        return host_link.written.get(handle, b"")

    def __getattr__(self, name: str) -> object:
        return lambda *args, **keywords: host_link.call(name, *args, **keywords)
