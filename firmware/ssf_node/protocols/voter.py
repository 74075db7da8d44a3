"""A baseline: copy one sample. That is `majority`, to which the host gives m = 1."""

from .majority import SYMBOLS, Agent  # noqa: F401
