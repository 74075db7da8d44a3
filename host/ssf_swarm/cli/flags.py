"""Flags that several commands share. Those of a run's settings are in `setting_flags`."""

import inspect
import re
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from ssf_swarm.choices import BOARDS


def large(help: str) -> Any:
    """An option for a whole number that may be written 1e9, or with commas as it is printed."""
    return Option(help=help, parser=whole_number, metavar="<int>")


def whole_number(given: str | int) -> int:
    text = str(given).strip()
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
        text = text.replace(",", "")
    if re.fullmatch(r"[+-]?\d[\d_]{0,40}(\.\d{0,30})?([eE]\+?\d\d?)?", text):
        number = Decimal(text)
        if number == int(number):
            return int(number)
    raise BadParameter(f"{text!r} is not a whole number.")


def with_parameters(
    command: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """Make Typer see these parameters in a command that takes any keyword."""
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {it.name: it.annotation for it in parameters}
    return command


Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Boards = Annotated[str, Option(help=BOARDS)]
Loss = Annotated[float | None, Option(help="The chance that a simulated packet is lost.")]
Seed = Annotated[int, Option(min=0, help="Makes simulated output repeat exactly.")]
Out = Annotated[Path | None, Option(help="A new folder for the results. [default: under runs/]")]
Trust = Annotated[
    bool, Option("--trust", help="Allow the protocol files and hooks that the folder holds to run.")
]
Led = Annotated[str | None, Option(help="The LED, as for `ssf run`.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask first.")]
Web = Annotated[
    int | None,
    Option(metavar="[PORT]", help="Serve a live page. Simulated boards then run in real time."),
]
