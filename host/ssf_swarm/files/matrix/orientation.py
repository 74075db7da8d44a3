"""Decides from a file's own words whether its rows or its columns are the symbol sent.

Each axis name, label or plain statement of the axes yields a claim, which is firm or only a hint.
A statement is plain if it has no words but those for sides and for what they hold. Prose that
merely contains such words claims nothing.
Firm claims decide, and must agree with each other. A hint never transposes a table: if one suggests
that the columns were sent and there is no firm claim, the file is refused. With no claims, the rows
are the symbol sent.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ssf_swarm.errors import InputError, warn

from .cells import Axis, Row, Table
from .labels import shared_words, stem
from .words import LINKING, Role, meaningful, only_names_axes, role_of_word, roles, words

_WAY_OUT = (
    "Name the axes `sent` and `read`, or begin the file with `# rows: sent` or `# rows: read`."
)
# True for a word that means the rows, False for one that means the columns.
_SIDES = {"row": True, "rows": True, "column": False, "columns": False, "col": False, "cols": False}
# Other ways to say (rows, columns). They count only in a plain statement.
_OTHER_SIDES = [
    (r"\bvertical(ly)?\b", r"\bhorizontal(ly)?\b"),
    (r"\b(left|side|down)\b", r"\b(top|across)\b"),
    (r"\b((axis|dim|dimension) ?0|first (axis|index))\b", r"\b((axis|dim|dimension) ?1|second)\b"),
    (r"\bindex\b", r"\bheaders?\b"),
    (r"\by[ -]axis\b|\by ?[:=]", r"\bx[ -]axis\b|\bx ?[:=]"),
]
_SIDE_IS = re.compile(r"(?i)\b(rows?|col(?:umn)?s?) ?(?:[:=]|are\b) ?(\w+)")
# Axis names that, in machine learning, often mean the true class.
_OFTEN_THE_TRUTH = (["y"], ["label"], ["labels"], ["class"])
_SUBSCRIPTS = re.compile(r"[\[(]([a-z])(?:, ?|\]\[)([a-z])[\])]")  # N[i, j]
# The initials of sent, true, actual and x; and those of read, predicted and observed.
_SENT_INITIALS = set("stax")
_READ_INITIALS = set("rpo")
_CONDITIONAL = re.compile(r"\(\s*\w+[^()|]{0,20}(?:\||\bgiven\b)([^()|]{1,30})\)")  # P(j | i)
_NAME = r"(\b[^\W\d]{1,20}(?: label| class| symbol)?)"
# "sent\read" and "[sent][read]" name the rows first. "sent vs read" only hints at that order.
_ROWS_THEN_COLUMNS = re.compile(rf"{_NAME} ?(?:\\+|\]\[) ?(?={_NAME})")
_ONE_THEN_OTHER = re.compile(rf"{_NAME} ?(?:[/,×]| (?:x|by|vs\.?|versus|against) ) ?(?={_NAME})")


class _Claim(NamedTuple):
    rows_are_sent: bool
    firm: bool
    source: str


def rows_are_sent(table: Table) -> tuple[bool | None, str]:
    """Whether the rows are the symbol sent, and which words say so. None if none do, firmly."""
    claims = [*_axis_claims(table), *(claim for note in table.notes for claim in _said_in(note))]
    firm = {claim.rows_are_sent: claim.source for claim in claims if claim.firm}
    if len(firm) == 2:
        raise InputError(
            f"its words contradict each other: by {firm[True]} the rows are what was sent, and by "
            f"{firm[False]} the columns are. Correct one of them."
        )
    if firm:
        return next(iter(firm.items()))
    for claim in claims:
        if not claim.rows_are_sent:
            raise InputError(
                f"{claim.source} may mean that the rows are what was sent, or that the columns "
                f"are. {_WAY_OUT}"
            )
    return None, ""


def _axis_claims(table: Table) -> Iterator[_Claim]:
    down = _said_of(table.rows)
    across = _said_of(table.columns)
    for text in [*down, *across, table.corner]:
        if len(both := roles(text)) > 1:
            yield from _pair(both[0], both[1], firm=False, source=repr(text))
            yield from _said_in(Row("its corner", [text]))
    if len(lone := roles(table.corner)) == 1:
        yield from _pair(None, lone[0], firm=False, source=f"the corner {table.corner!r}")

    of_rows = _by_role(down)
    of_columns = _by_role(across)
    for row_role, row_text in of_rows.items() or [(None, "")]:
        for column_role, column_text in of_columns.items() or [(None, "")]:
            if row_role and row_role == column_role:
                raise InputError(
                    f"{row_text!r} on the rows and {column_text!r} on the columns both mean what "
                    f"was {row_role.value}. Name one axis `sent` and the other `read`."
                )
            source = " and ".join(repr(text) for text in (row_text, column_text) if text)
            yield from _pair(row_role, column_role, firm=True, source=source)
    if not (of_rows or of_columns):
        yield from _unknown_names(down, across)


def _said_of(axis: Axis) -> list[str]:
    """The texts that may name this axis: its names, and its labels without their symbols."""
    # A bare True is a symbol's label, and does not say that this axis is the truth.
    labels = [stem(label) for label in axis.labels if label.lower() != "true"]
    if not any(map(roles, labels)) and len(set(labels)) > 1:
        labels = [shared_words(labels)]  # The rest names the symbols, and not the axis.
    return [text for text in dict.fromkeys([*axis.names, *labels]) if text]


def _by_role(texts: list[str]) -> dict[Role | None, str]:
    return {found[0]: text for text in texts if len(found := roles(text)) == 1}


def _pair(rows: Role | None, columns: Role | None, firm: bool, source: str) -> Iterator[_Claim]:
    """The claims that follow from the role of the rows and the role of the columns."""
    for role, sent in ((rows, Role.SENT), (columns, Role.READ)):
        if role in (Role.SENT, Role.READ):
            yield _Claim(role is sent, firm, source)
    if (rows, columns) == (Role.OBSERVED, None):
        yield _Claim(False, False, source)


def _unknown_names(down: list[str], across: list[str]) -> Iterator[_Claim]:
    """A hint that the columns were sent, if the axes' names are not in our vocabulary.

    It is given if the two names differ, or if their initials suggest that order. Without a firm
    claim, the file is then refused.
    """
    rows, columns = (" ".join(text for text in said if not roles(text)) for said in (down, across))
    first = meaningful(rows) or _letters(rows)
    second = meaningful(columns) or _letters(columns)
    doubt = _Claim(False, False, f"{rows!r} on the rows and {columns!r} on the columns")
    if words(columns) in _OFTEN_THE_TRUTH and words(rows) not in (words(columns), ["x"]):
        yield doubt
    elif first and second and first != second and (first, second) != (["r"], ["c"]):
        spelt_out = len(first[-1]) > 1 and len(second[-1]) > 1
        if spelt_out or first[-1] in _READ_INITIALS or second[-1] in _SENT_INITIALS:
            yield doubt


def _letters(name: str) -> list[str]:
    return [word for word in words(name) if len(word) == 1 and word != "n"]


def _said_in(note: Row) -> Iterator[_Claim]:
    """The claims in a title, comment or footer."""
    source = f"{note.text[:60]!r} ({note.place})"
    yield from _condition(note.text, source)
    text = " ".join(_CONDITIONAL.sub(" ", note.text).split())
    if "↓" in text:
        text = text.replace("↓", " rows ").replace("→", " columns ")
    for down, across in _OTHER_SIDES:
        plain = re.sub(f"(?i){across}", " columns ", re.sub(f"(?i){down}", " rows ", text))
        if not _mentions(text)[0] and any(map(_is_plain, _clauses(plain))):
            text = plain
    if any(word in _SIDES for word in words(text)):
        yield from _sentence(text, source)
        return
    yield from _subscripts(text, source)
    for pattern in (_ROWS_THEN_COLUMNS, _ONE_THEN_OTHER):
        for first, second in pattern.findall(text) if _ends_in_axis_names(text) else ():
            if (rows := roles(first)) and (columns := roles(second)) and rows != columns:
                yield from _pair(rows[0], columns[0], pattern is _ROWS_THEN_COLUMNS, source)
    if only_names_axes(text) and role_of_word(meaningful(text)[0]):
        *first, last = roles(text)  # A single name is taken as that of the columns.
        yield from _pair(first[0] if first else None, last, firm=False, source=source)
    if {"transposed", "transpose"} & {*words(text)}:
        yield _Claim(False, False, source)


def _condition(text: str, source: str) -> Iterator[_Claim]:
    """A hint that the columns were sent, from a formula such as "N[i, j] = P(i | j)".

    If the rows were sent, the formula would be conditional on the row's symbol.
    """
    if (found := _SUBSCRIPTS.search(text)) and (given := _CONDITIONAL.search(text, found.end())):
        said = words(given[1])
        if found[2] in said or (found[1] in said and Role.READ in roles(given[1])):
            yield _Claim(False, False, source)


def _subscripts(text: str, source: str) -> Iterator[_Claim]:
    """Hints from text like "N[i, j] counts j read when i was sent", whose word order may vary."""
    if found := _SUBSCRIPTS.search(text):
        rest = text[found.end() :]
        letters = list(dict.fromkeys(word for word in words(rest) if word in found.groups()))
        if len(letters) == len(said := _mentions(rest)[1]) == 2:
            rows, columns = said if letters[0] == found[1] else said[::-1]
            yield from _pair(rows, columns, firm=False, source=source)


def _sentence(text: str, source: str) -> Iterator[_Claim]:
    """Claims from text like "rows: predicted, columns: actual" or "sent (rows), read (columns)"."""
    clauses = _clauses(text)
    if [len(found) for found in _mentions(text)] == [2, 2] and not all(
        _mentions(clause)[1] for clause in clauses
    ):
        clauses = [text]  # "rows, columns = sent, read"
    for clause in clauses:
        sides, said = _mentions(clause)
        by_side = dict(zip(sides, said, strict=False))
        claims = list(_pair(by_side.get(True), by_side.get(False), True, source))
        if said and "not" in words(clause):
            yield _Claim(False, False, source)
        elif _is_plain(clause):
            yield from claims if len(sides) == len(said) else [_Claim(False, False, source)]
        elif not all(claim.rows_are_sent for claim in claims):
            warn(
                f"{source} is no plain statement of the axes, and does not turn the table. "
                f"{_WAY_OUT}"
            )
    # Such as "rows: source", where "source" has a role only as an axis name.
    if not _mentions(text)[1]:
        named = {_SIDES[side.lower()]: name for side, name in _SIDE_IS.findall(text)}
        down, across = (Axis(names=[named.get(side, "")]) for side in (True, False))
        yield from _axis_claims(Table([], [], down, across, []))


def _clauses(text: str) -> list[str]:
    """The parts of a text that mention a side."""
    return [clause for clause in re.split(r"[,;.]", text) if _mentions(clause)[0]]


def _is_plain(clause: str) -> bool:
    """Whether a clause only says what a side holds. A title may come first, with a colon."""
    title, colon, rest = clause.partition(":")
    if colon and not any(_mentions(title)):
        return _is_plain(rest)
    return bool(_mentions(clause)[0]) and _names_only_roles(clause)


def _ends_in_axis_names(text: str) -> bool:
    """Whether the text after any title is like "sent\\read" or "N[sent][read]"."""
    return _names_only_roles(re.sub(r"\b(vs|versus|against)\b", " ", re.split(r"[:(]", text)[-1]))


def _names_only_roles(text: str) -> bool:
    said = meaningful(text)
    return bool(said) and all(role_of_word(word) or word in LINKING for word in said)


def _mentions(text: str) -> tuple[list[bool], list[Role]]:
    """The sides (True for the rows) and the roles that a text mentions, once each and in order."""
    said = words(text)
    sides = dict.fromkeys(_SIDES[word] for word in said if word in _SIDES)
    return list(sides), list(dict.fromkeys(filter(None, map(role_of_word, said))))
