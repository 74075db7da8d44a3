"""How long jobs tell a caller where they are."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with the name of a task, how much of it is done, and how much there is."""


def quietly(task: str, done: float, total: float) -> None:
    """The default: tell nobody."""
