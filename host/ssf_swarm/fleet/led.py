"""Parses `--led`: a pin number or `LED`, optionally with `:low` or `:rgb`; or `off`."""

import re

from ssf_node import settings
from ssf_node.compat import LED_PIN
from ssf_swarm.errors import InputError

NO_LED = (settings.NO_PIN, settings.PLAIN)

_KINDS = {None: settings.PLAIN, "low": settings.ACTIVE_LOW, "rgb": settings.WS2812}


def parse_led(led: int | str) -> tuple[int, int]:
    """The LED's pin and kind, as a board's settings store them."""
    if led == "off":
        return NO_LED
    found = re.fullmatch(r"(LED|[0-9]{1,3})(?::(low|rgb))?", str(led))
    if not found or led == "LED:rgb" or (found[1] != "LED" and int(found[1]) >= LED_PIN):
        raise InputError("should be a pin such as 2, 8:low or 8:rgb, or LED, or off")
    return LED_PIN if found[1] == "LED" else int(found[1]), _KINDS[found[2]]
