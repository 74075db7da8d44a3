"""Runs inside a `micropython` board: the line to the rest of the board, in `process.py`."""

import json

import uos
import uselect

# Bound now, because a program may replace them and a real driver would not notice.
from builtins import bytes, isinstance, len, list, print, tuple  # noqa: UP029  # isort: skip

stream = open(int(uos.getenv("SSF_LINK")), "r+b")  # noqa: SIM115
handlers: "list[object]" = [None]
written: "dict[int, bytes]" = {}
_poller = uselect.poll()
_poller.register(stream, uselect.POLLIN)
_ERRORS = {"OSError": OSError, "ValueError": ValueError, "TypeError": TypeError}
_events: "list[list[object]]" = []
_results: "list[list[object]]" = []
_partial = b""
_owed = 0
_in_handler = False


def tell(name: str, *args: object, **keywords: object) -> None:
    """Alone, for what has no answer. Any thread may do that."""
    stream.write(json.dumps([name, _pack(args), keywords]).encode() + b"\n")


def call(name: str, *args: object, **keywords: object) -> object:
    global _owed
    tell(name, *args, **keywords)
    _owed += 1  # More than one if Ctrl-C cut an earlier call short.
    while len(_results) < _owed:
        _poller.poll(100)
        _receive()
    kind, value = _results[-1]
    _results.clear()
    _owed = 0
    if kind != "result":
        raise _ERRORS[kind](value)
    return _unpack(value)


def run_handler() -> None:
    """Deliver the IRQs that have arrived."""
    global _in_handler
    _receive()
    while _events and not _in_handler:
        _, event, data, value = _unpack(_events.pop(0))
        buffers = [bytearray(item) if isinstance(item, bytes) else item for item in data]
        if value is not None:
            written[data[1]] = value
        _in_handler = True
        try:
            if handlers[0]:
                views = (memoryview(it) if isinstance(it, bytearray) else it for it in buffers)
                handlers[0](event, tuple(views))
        except Exception as error:
            print("Unhandled exception in IRQ callback handler", repr(error))
            handlers[0] = None
        finally:
            _in_handler = False
        for buffer in buffers:
            if isinstance(buffer, bytearray):
                buffer[:] = b"\xa5" * len(buffer)  # On a board these dangle now.


def _receive() -> None:
    global _partial
    lines = (_partial + (stream.read(1024) or b"")).split(b"\n")
    _partial = lines.pop()
    for line in lines:
        message = json.loads(line)
        (_events if message[0] == "irq" else _results).append(message)


def _pack(value: object) -> object:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"hex": bytes(value).hex()}
    return [_pack(item) for item in value] if isinstance(value, (list, tuple)) else value


def _unpack(value: object) -> object:
    if isinstance(value, dict):
        return bytes.fromhex(value["hex"])
    return tuple(_unpack(item) for item in value) if isinstance(value, list) else value
