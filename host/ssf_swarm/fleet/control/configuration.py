"""Conversations that read a board's settings, and give it new ones and a protocol."""

from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256

from ssf_node import settings
from ssf_node.framing import CHUNK
from ssf_swarm.errors import BoardError, Reason
from ssf_swarm.fleet.board import Board, check_pins
from ssf_swarm.fleet.conversation import Script, pipeline
from ssf_swarm.fleet.errors import Refused, room_for, too_old
from ssf_swarm.fleet.led import NO_LED
from ssf_swarm.protocols.base import Protocol

from . import commands, legacy
from .files import digests, put_file
from .replies import Led, SettingsChunk

# For each option of the settings: the firmware ability that it needs, and its name in an error.
_OPTIONS = {
    settings.RADIO: ("radio", "other scan settings, or `connectable = false`"),
    settings.LED: ("lab", "this kind of LED"),
    settings.PARAMETERS: ("field", "parameters"),
    settings.SENSOR: ("field", "a sensor"),
    settings.H: ("rounds", "an h"),
}


def read_settings() -> Script[bytes]:
    """The stored settings, encoded; empty on a board that has none."""
    try:
        return (yield from commands.read_chunks("settings"))
    except Refused:
        return (yield from legacy.read_settings())


def commit(data: bytes) -> Script[None]:
    with room_for("its settings", [len(data)] * 2):  # The board also keeps its previous settings.
        yield from pipeline([*commands.staging(data), "commit"])


def store(data: bytes) -> Script[None]:
    """Commit these settings, and check that the board holds them."""
    try:
        yield from commit(data)
    except Refused:  # A reboot midway loses what was staged.
        yield from commit(data)
    if (yield from _read_fingerprint()) != _fingerprint(data):
        raise BoardError(
            "read back other settings than it was given. Run `ssf flash` on it.", Reason.BAD_REPLY
        )


def is_able(board: Board, protocol: Protocol) -> bool:
    if protocol.is_extended:
        return board.can("field")
    return board.can("protocols") or legacy.can_run(_name_on_board(protocol))


def configure(
    board: Board, protocol: Protocol, wanted: Callable[[int, int], bytes]
) -> Script[bool]:
    """Store the protocol, and the settings that `wanted` gives for the board's LED pin and kind.

    Only what differs is sent. Returns whether anything differed.
    """
    if not is_able(board, protocol):
        raise too_old(f"to run {protocol.title}")
    stored = yield from _read_fingerprint()
    new = settings.decode(wanted(*(yield from _led_in(stored, board))))
    new.choose(_name_on_board(protocol))
    data = new.encode()
    differ = _fingerprint(data) != stored
    if (text := protocol.text_for_boards) is None:
        if differ:
            yield from _store_for(protocol, data)
        return differ
    sent = yield from put_file(settings.USERS_FILE, text.encode())
    if differ or (yield from commands.fault()):  # A commit makes the board compile the file again.
        yield from _store_for(protocol, data)
    yield from check_no_fault(protocol)
    return differ or sent


def holds_another(protocol: Protocol, stored: settings.Settings) -> Script[bool]:
    """Whether the board's stored settings are for another protocol, or another text of its file."""
    if stored.name != _name_on_board(protocol):
        return True
    if protocol.source is None:
        return False
    held = yield from digests([settings.USERS_FILE])
    return held[settings.USERS_FILE] != sha256(protocol.source.encode()).hexdigest()


def read_led(board: Board) -> Script[tuple[int, int]]:
    """The pin and kind of the LED in the board's settings."""
    return (yield from _led_in((yield from _read_fingerprint()), board))


def _led_in(fingerprint: bytes, board: Board) -> Script[tuple[int, int]]:
    if len(fingerprint) <= settings.LED_AT:
        return NO_LED
    if fingerprint[0] == settings.FORMAT_WITH_OPTIONS and board.can("lab"):
        led = (yield "led").read(Led)
        return led.pin, led.kind
    return fingerprint[settings.LED_AT], settings.PLAIN


def check_no_fault(protocol: Protocol) -> Script[None]:
    if protocol.text_for_boards is not None and (fault := (yield from commands.fault())):
        message = f"cannot run {replace(fault, file=protocol.name)}. Mend the file."
        raise BoardError(message, Reason.USER_CODE_RAISED)


def _name_on_board(protocol: Protocol) -> str:
    return protocol.name if protocol.text_for_boards is None else settings.USERS_FILE


def _store_for(protocol: Protocol, data: bytes) -> Script[None]:
    try:
        yield from store(data)
    except Refused as refusal:
        if refusal.reason is Reason.FIRMWARE_TOO_OLD:  # This board lacks that built-in protocol.
            raise too_old(f"to run {protocol.title}") from refusal
        raise


def _fingerprint(data: bytes) -> bytes:
    """The first chunk and the CRC of encoded settings: enough to tell whether two differ."""
    return data[:CHUNK] + data[-4:]


def _read_fingerprint() -> Script[bytes]:
    """The stored settings' fingerprint. It takes one exchange; the full settings can take sixty."""
    try:
        return b"".join((yield "settings 0").read(SettingsChunk).data[:2])
    except Refused:
        return _fingerprint((yield from legacy.read_settings()))


def check_settings(boards: list[Board], wanted: settings.Settings) -> None:
    """Raise an error if any of these boards cannot take the settings. Nothing is sent."""
    check_pins(boards, wanted.pins)
    for tag in wanted.options:
        ability, what = _OPTIONS[tag]
        for board in (board for board in boards if board.ok and not board.can(ability)):
            error = too_old(f"for {what}")
            raise BoardError(f"{board} {error}", error.reason)
