"""The allowed values of settings, in a module of their own so that `--help` need not load numpy."""

from typing import Literal

BOARDS = "virtual:N, micropython:N, auto, ble, or comma-separated ports, ids, names and URLs."

Artificial = Literal["tight", "paper", "none"]
Code = Literal["split", "direct"]
Engine = Literal["fast", "plain"]
H = int | Literal["all"]
"""The samples that a board takes in a frame: so many, or all that it hears."""
Method = Literal["tight", "paper"]
Per = Literal["auto", "board", "link"]
Replan = Literal["auto", "never"]
Updates = Literal["synchronous", "asynchronous"]
Shares = tuple[float, ...]
"""A start, as the share of agents that hold each opinion. The rest are undecided."""
NamedStart = Literal["clean", "wrong", "random", "adversarial", "worst"]
Start = NamedStart | Shares


Boosting = Literal["planned", "paper"]


def start_in_words(start: Start) -> str:
    """The start as text, in the form that `--start` takes."""
    return start if isinstance(start, str) else ",".join(f"{share:.15g}" for share in start)
