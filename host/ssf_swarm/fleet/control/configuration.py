"""The conversation that gives a board its settings and its protocol."""

from collections.abc import Callable
from dataclasses import replace

from ssf_node import settings
from ssf_swarm.errors import BoardError
from ssf_swarm.fleet.base import Board, Refused, Script
from ssf_swarm.protocols.base import Protocol

from . import commands
from .files import put_file

_LED_AT = 14


def name_on_board(protocol: Protocol) -> str:
    return protocol.name if protocol.source is None else settings.USERS_FILE


def is_able(board: Board, protocol: Protocol) -> bool:
    asked = settings.Settings()
    asked.choose(name_on_board(protocol))
    return asked.protocol != settings.NAMED or board.can("protocols")


def check_able(board: Board, protocol: Protocol) -> None:
    """The error reads on from the board's name."""
    if not is_able(board, protocol):
        raise BoardError(too_old(protocol))


def configure(board: Board, protocol: Protocol, wanted: Callable[[int], bytes]) -> Script[bool]:
    """Store the protocol, and the settings that `wanted` gives for the board's present LED pin.

    Only what differs is sent. Returns whether anything did.
    """
    check_able(board, protocol)
    stored = yield from commands.read_fingerprint()
    new = settings.decode(wanted(stored[_LED_AT] if stored else settings.NO_PIN))
    new.choose(name_on_board(protocol))
    data = new.encode()
    differ = commands.fingerprint(data) != stored
    if protocol.source is None:
        if differ:
            yield from _commit(data, protocol)
        return differ
    sent = yield from put_file(settings.USERS_FILE, protocol.source.encode())
    if differ or (yield from commands.fault()):  # A commit gives the file another chance.
        yield from _commit(data, protocol)
    yield from check_no_fault(protocol)
    return differ or sent


def check_no_fault(protocol: Protocol) -> Script[None]:
    if protocol.source is not None and (fault := (yield from commands.fault())):
        raise BoardError(f"cannot run {replace(fault, file=protocol.name)}. Mend the file.")


def _commit(data: bytes, protocol: Protocol) -> Script[None]:
    try:
        yield from commands.configure(data)
    except Refused as refusal:
        if "no protocol" in str(refusal):  # It is built into a later release only.
            raise BoardError(too_old(protocol)) from refusal
        raise


def too_old(protocol: Protocol) -> str:
    return f"has firmware too old to run {protocol.title}. Run `ssf flash` on it, by cable."
