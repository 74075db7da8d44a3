"""The names that users give their boards. A name is accepted and shown wherever an id is."""

import re
import unicodedata
from collections.abc import Mapping

from ssf_node.queries import MAX_NAME
from ssf_swarm.errors import InputError

BOARD_ID = re.compile(r"[0-9a-f]{6}")

_ID_IN_TEXT = re.compile(r"(?<![\w(`,.])[0-9a-f]{6}\b(?![`)])")
_PORT = re.compile(r"^(/|\.\.?/|\\\\|COM\d+$|\w+://)", re.IGNORECASE)
_KEYWORD = re.compile(r"(auto|ble|(virtual|micropython)(-ble)?|[a-z-]+:\d+)", re.IGNORECASE)


def looks_like_a_port(word: str) -> bool:
    return bool(_PORT.match(word))


def check_name(name: str) -> str:
    """Return the name as it is stored, or raise InputError if a board cannot have it.

    `--boards` must be able to tell a name from an id, a port and a kind of board.
    """
    name = unicodedata.normalize("NFC", name.strip())
    problem = None
    if not name.isprintable() or "," in name:
        problem = "has a comma or a control character"
    elif len(name.encode()) > MAX_NAME:
        problem = f"is longer than {MAX_NAME} bytes"
    elif BOARD_ID.fullmatch(name.lower()) or looks_like_a_port(name) or _KEYWORD.fullmatch(name):
        problem = "would be taken for an id, a port or a kind of board"
    if problem:
        raise InputError(f"the name {name!r:.60} {problem}. Choose another.")
    return name


def id_of(word: str, names: Mapping[str, str]) -> str:
    """Resolve a name or id that a user typed to an id. `names` maps ids to names."""
    bearers = [id for id, name in names.items() if name == unicodedata.normalize("NFC", word)]
    if len(bearers) > 1:
        raise InputError(
            f"boards {' and '.join(bearers)} are both named {word}. Rename one with `ssf name`."
        )
    if bearers:
        return bearers[0]
    return word.lower() if BOARD_ID.fullmatch(word.lower()) else word


def label(id: str, name: str | None) -> str:
    return f"{name} ({id})" if name else id


def with_names(text: str, names: Mapping[str, str]) -> str:
    """Replace each named board's id in the text by `name (id)`, except within a quoted command."""
    return _ID_IN_TEXT.sub(lambda found: label(found[0], names.get(found[0])), text)
