"""The voter model, a baseline: copy one sample. It is `majority`, and the host sets m = 1."""

from .majority import SYMBOLS, Agent  # noqa: F401
