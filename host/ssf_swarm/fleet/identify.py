"""Telling robots apart: blinking one, and storing a name on it."""

from collections.abc import Iterable

from ssf_node.compat import LED_PIN
from ssf_node.settings import NO_PIN
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.progress import Progress, quietly
from ssf_swarm.theory.problem import check_range

from .base import Fleet
from .board import Board, check_pins
from .control.configuration import read_led
from .conversation import Script
from .errors import Refused, too_old
from .led import NO_LED, parse_led
from .names import check_name, label

BLINK_S = 5.0


@plain_numbers
def identify(
    fleet: Fleet,
    boards: Iterable[str] = (),
    *,
    seconds: float = BLINK_S,
    led: int | str | None = None,
    progress: Progress = quietly,
) -> list[Board]:
    """Blink the boards with these ids or names together or, if none is given, each in turn.

    `led` is blinked in place of the LED in a board's settings, and is not stored. Returns the
    boards. Any that did not blink has an `error`.
    """
    check_range("seconds", seconds, 1, 600)
    try:
        given = NO_LED if led is None else parse_led(led)
    except InputError as error:
        raise InputError(f"--led {error}, not {led}.") from error
    chosen = [fleet.find(word) for word in ([boards] if isinstance(boards, str) else boards)]
    check_pins(chosen or fleet.boards, given[:1])
    failures: dict[Board, BoardError] = {}

    def attempt(board: Board) -> Script[bool]:
        try:
            yield from blink(board, seconds, given)
        except BoardError as error:
            # Fail the board only at the end: the fleet clears the error of a board that answers.
            failures[board] = error
        return board not in failures

    for turn in [chosen] if chosen else [[board] for board in fleet.working]:
        if lit := [board for board, blinks in fleet.each(attempt, turn).items() if blinks]:
            task = f"blinking {', '.join(label(str(board.id), board.name) for board in lit)}"
            progress(task, 0, 1)
            fleet.wait(seconds)
            progress(task, 1, 1)
    for board, failure in failures.items():
        board.fail(failure)
    return chosen or fleet.boards


def blink(board: Board, seconds: float, led: tuple[int, int] = NO_LED) -> Script[None]:
    """Blink `led`, or else the one in the board's settings, or else a Pico W's own."""
    if not board.can("lab"):
        raise too_old("to blink")
    pin, kind = led if led != NO_LED else (yield from read_led(board))
    try:
        yield f"blink {LED_PIN if pin == NO_PIN else pin} {kind} {round(1000 * seconds)}"
    except Refused as refusal:
        if pin != NO_PIN:
            raise
        message = "has no LED in its settings. Name one, as with --led 2 or --led 8:rgb."
        raise BoardError(message, Reason.REFUSED) from refusal


def set_name(fleet: Fleet, board: str, name: str) -> Board:
    """Store a name on the board with this id or name. An empty name removes it."""
    chosen = fleet.find(board)
    name = check_name(name)
    for other in fleet.boards:
        if name and other.name == name and other is not chosen:
            raise InputError(f"{other} has that name already. Rename it first.")

    def store(board: Board) -> Script[None]:
        if not board.can("lab"):
            raise too_old("for a name")
        yield f"name {name.encode().hex() or '-'}"
        board.name = name or None

    fleet.each(store, [chosen])
    return chosen
