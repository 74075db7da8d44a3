"""The allowed values of settings, in a module of their own so that `--help` need not load numpy."""

from typing import Literal

Artificial = Literal["tight", "paper", "none"]
Code = Literal["split", "direct"]
Engine = Literal["fast", "plain"]
Method = Literal["tight", "paper"]
Per = Literal["auto", "board", "link"]
Replan = Literal["auto", "never"]
Start = Literal["clean", "wrong", "random", "adversarial", "worst"]


Boosting = Literal["planned", "paper"]
