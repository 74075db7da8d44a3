"""Calling the user's `ssf_hook.py`, once a slot. Either of its two functions may be missing."""

from .compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    from .protocol_runner import ProtocolRunner


class Hook:
    def __init__(self, module: "Any") -> None:
        self._module = module
        self._told = 0

    def call(self, protocol: "ProtocolRunner", updates: int) -> None:
        if hasattr(self._module, "preference"):
            preference = self._module.preference()
            protocol.preference = None if preference is None else 1 if preference else 0
        if self._told != updates and hasattr(self._module, "on_update"):
            self._told = updates
            self._module.on_update(protocol.opinion, protocol.weak)
