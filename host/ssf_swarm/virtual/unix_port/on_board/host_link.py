"""Runs inside a `micropython` board: remote calls to the simulated hardware in `../board.py`.

Ctrl-C can interrupt this code between any two bytecodes, unlike a real driver. So each answer
carries the number of its call, and a line whose start was lost is skipped.
"""

import json

import uos
import uselect

# Bound at import: a program may replace these built-ins, which would not affect a real driver.
from builtins import bytes, isinstance, len, list, print, tuple  # noqa: UP029  # isort: skip

stream = open(int(uos.getenv("SSF_LINK")), "r+b")  # noqa: SIM115
handlers: "list[object]" = [None]
written: "dict[int, bytes]" = {}
_poller = uselect.poll()
_poller.register(stream, uselect.POLLIN)
_ERRORS = {"OSError": OSError, "ValueError": ValueError, "TypeError": TypeError}
events: "list[list[object]]" = []
_answer: "list[object]" = [0]
_partial = b""
_calls = 0
_in_handler = False


def tell(name: str, *args: object) -> None:
    """Send a message that gets no answer. Any thread may call this."""
    _send(0, name, args, {})


def call(name: str, *args: object, **keywords: object) -> object:
    global _calls
    _calls = number = _calls + 1
    _send(number, name, args, keywords)
    while _answer[0] != number:
        _poller.poll(100)
        _receive()
    _, kind, value = _answer
    if kind != "result":
        raise _ERRORS[kind](value)
    return _unpack(value)


def run_handler() -> None:
    """Deliver the IRQs that have arrived."""
    global _in_handler
    _receive()
    while events and not _in_handler:
        _, event, data, value = _unpack(events.pop(0))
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
                buffer[:] = b"\xa5" * len(buffer)  # On a board these are invalid after the IRQ.


def _send(number: int, name: str, args: object, keywords: object) -> None:
    stream.write(json.dumps([number, name, _pack(args), keywords]).encode() + b"\n")


def _receive() -> None:
    global _partial, _answer
    begun = _partial
    _partial = b""
    lines = (begun + (stream.read(1024) or b"")).split(b"\n")
    _partial = lines.pop()
    for line in lines:
        try:
            message = json.loads(line)
        except ValueError:
            continue
        if message[0] == "irq":
            events.append(message)
        else:
            _answer = message


def _pack(value: object) -> object:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"hex": bytes(value).hex()}
    return [_pack(item) for item in value] if isinstance(value, (list, tuple)) else value


def _unpack(value: object) -> object:
    if isinstance(value, dict):
        return bytes.fromhex(value["hex"])
    return tuple(_unpack(item) for item in value) if isinstance(value, list) else value
