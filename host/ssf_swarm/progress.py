"""The callback through which long jobs report their progress."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with the name of a task, how much of it is done, and how much there is."""

LONG_S = 3600
"""A job that takes longer comes with advice on how to shorten it."""


def quietly(task: str, done: float, total: float) -> None:
    """The default callback, which does nothing."""


class Task(str):
    """A task's name, with `left_s`: its estimated remaining seconds, or 0 if unknown.

    A run's tasks count on the boards' clock, and a sweep's `points` on the user's.
    """

    left_s: float
    news: str
    """A line about the step that has just ended, or empty."""

    doing: str
    """The step that is under way, or empty."""

    def __new__(cls, name: str, left_s: float = 0, news: str = "", doing: str = "") -> "Task":
        task = super().__new__(cls, name)
        task.left_s = left_s
        task.news = news
        task.doing = doing
        return task


def spoken(seconds: float) -> str:
    """A rounded duration for a message, such as "45 s" or "2.5 h"."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{max(1, seconds):.0f} s"
