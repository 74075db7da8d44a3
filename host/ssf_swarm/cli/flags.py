"""Flags that several commands share, so that each is spelt and explained once."""

import re
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import BadParameter, Option

from ssf_swarm import choices
from ssf_swarm.protocols.registry import names

BOARDS = "virtual:N, micropython:N, auto, ble, or comma-separated ports, ids, names and URLs."


def large(help: str) -> Any:
    """An option for a whole number that may be written 1e9, or with commas as it is printed."""
    return Option(help=help, parser=_whole, metavar="<int>")


def _whole(given: str | int) -> int:
    text = str(given).strip()
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
        text = text.replace(",", "")
    if re.fullmatch(r"[+-]?\d[\d_]{0,30}(\.\d{0,30})?([eE]\+?\d\d?)?", text):
        number = Decimal(text)
        if number == int(number):
            return int(number)
    raise BadParameter(f"{text!r} is not a whole number.")


def shares(text: str | None) -> Any:
    """Comma-separated numbers as a tuple, and any other text as it is."""
    try:
        return tuple(map(float, text.split(","))) if text else text
    except ValueError:
        return text


def parameters(settings: list[str] | None) -> dict[str, Any] | None:
    """Parse the `--set KEY=VALUE` flags, with values in TOML's syntax. None if there are none."""
    found = {}
    for setting in settings or ():
        key, _, value = setting.partition("=")
        try:
            found[key.strip()] = tomllib.loads(f"it = {value.lower()}")["it"]
        except ValueError as error:
            raise BadParameter(
                f"--set takes KEY=NUMBER, KEY=true or KEY=false; not {setting}."
            ) from error
    return found or None


Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Boards = Annotated[str, Option(help=BOARDS)]
MaybeBoards = Annotated[str | None, Option("--boards", help=f"{BOARDS} [default: virtual:16]")]
Loss = Annotated[
    float | None,
    Option(help="The chance, from 0 to 1, that a simulated packet is lost. Distance is ignored."),
]
Trace = Annotated[
    Path | None,
    Option(help="Simulated boards take their links from a k7 file, a CSV, or a run's folder."),
]
Seed = Annotated[int, Option(min=0, help="Makes simulated output repeat exactly.")]
Out = Annotated[Path | None, Option(help="A new folder for the results. [default: under runs/]")]

N = Annotated[int, large("The number of agents.")]
H = Annotated[int, large("Samples a round.")]
S1 = Annotated[int | None, Option(help="Sources that prefer 1. [default: 1]", show_default=False)]
S0 = Annotated[int | None, Option(help="Sources that prefer 0. [default: 0]", show_default=False)]
M = Annotated[
    int | None, large("Samples in a window. [default: as planned, where there is a planner]")
]
Delta = Annotated[float | None, Option(help="The level of uniform noise.")]
Noise = Annotated[Path | None, Option(help="A file with the noise matrix, in place of --delta.")]
Protocol = Annotated[
    str | None,
    Option(
        help=f"{', '.join(names())}, or a protocol FILE.py. [default: ssf]",
        metavar="NAME|FILE",
        show_default=False,
    ),
]
Artificial = Annotated[
    choices.Artificial | None,
    Option(help="Which artificial noise P to add. [default: tight]", show_default=False),
]
Start = Annotated[
    str | None,
    Option(
        help=f"{', '.join(get_args(choices.NamedStart))}, or each opinion's share, as in 0.4,0.6. "
        "[default: clean]",
        show_default=False,
    ),
]
Set = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A protocol file's parameter.")
]
Sensor = Annotated[str | None, Option(help="The chance of each reading, as in 0.3,0.7.")]
Correct = Annotated[
    int | None,
    Option(help="The opinion to reach. [default: the one that sources, sensor or start favour]"),
]
Hook = Annotated[Path | None, Option(help="A hook file to put on every board.")]

Code = Annotated[choices.Code | None, Option(help="The line code. [default: split]")]
Swarm = Annotated[int | None, Option(help="Boards sample only their own swarm. [default: 1]")]
SlotMs = Annotated[
    int | None,
    Option(
        help="How long a board repeats one packet. [default: the shortest that all boards sustain]"
    ),
]
Inject = Annotated[
    Path | None, Option(help="Noise for boards to add: a matrix file, or a uniform level.")
]
Trust = Annotated[
    bool, Option("--trust", help="Allow the run's saved protocol file to execute on this computer.")
]
Led = Annotated[
    str | None,
    Option(help="The LED: PIN, PIN:low (active low), PIN:rgb (WS2812), LED (built in) or off."),
]
MaxSeconds = Annotated[float | None, Option(help="The longest to calibrate. [default: 900]")]
Calibration = Annotated[
    Path | None, Option(help="A folder that `calibrate` or `run` wrote, to save calibrating.")
]
Per = Annotated[
    choices.Per | None,
    Option(help="Whether each board or each link gets its own artificial noise. [default: auto]"),
]
Target = Annotated[
    float | None, Option(help="Plan for this share of trials to converge. [default: 0.99]")
]
Replan = Annotated[
    choices.Replan | None,
    Option(
        help="Whether to plan the artificial noise and m again if the channel drifts. "
        "[default: auto, or never with --calibration or --m]"
    ),
]
Seconds = Annotated[float | None, Option(help="The length of a trial, in place of --windows.")]


Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask first.")]


Web = Annotated[
    int | None,
    Option(metavar="[PORT]", help="Serve a live page. Simulated boards then run in real time."),
]
