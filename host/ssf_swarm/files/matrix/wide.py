"""Finds a square (wide-form) table in a grid, with the labels, names, totals and titles around it.

         Predicted          the columns' name
Actual     0   1  All       the corner, the header, and a column of totals
     0    45  10   55       a label, and a row of the matrix
"""

import re
from dataclasses import replace

from ssf_swarm.errors import InputError

from .cells import Axis, Row, Table, check_entry, check_size, is_number
from .labels import same_symbols, stem, symbols
from .totals import without_totals
from .words import is_name, only_names_axes, roles


def find_table(grid: list[Row]) -> Table:
    above, body, notes = _locate(grid)
    _check_one_block(body)
    rows = Axis()
    columns = Axis()
    if len(body) > 2 and _is_one_name(body[1]):
        # pandas prints the rows' name on a line of its own.
        rows.names.append(" ".join(body.pop(1).filled))
    named_below_header = bool(rows.names)
    above, body = without_totals(above, body)
    body = _without_stub(body, rows)
    header, body, left = _split_numeric_header(body)
    rows.labels = _row_labels(body)
    size = len(body)
    if not header:
        _check_labels_are_not_entries(above, body, rows.labels)
    for row in body:
        for column in range(len(row.cells) - size, len(row.cells)):
            check_entry(row.cells[column], f"{row.place}, column {left + column + 1}")

    if not header and (at := _header_among(above, rows.labels, size)) is not None:
        header = above[at]
        between = above[at + 1 :]
        above = above[:at]
        if len(between) == 1 and rows.labels and not between[0].comment:
            rows.names.append(" ".join(between.pop().filled))
            named_below_header = True
        notes += between
    if above and _names_columns(above[-1]):
        columns.names.append(" ".join(dict.fromkeys(above.pop().filled)))

    cells = [row.cells[-size:] for row in body]
    table = Table(cells, [row.place for row in body], rows, columns, above + notes)
    if header:
        columns.labels = header.filled[-size:]
        corner = " ".join(header.filled[:-size])
        if len(sides := re.split(r"\\+", corner)) == 2:
            rows.names.append(sides[0].strip())
            columns.names.append(sides[1].strip())
        elif named_below_header:
            columns.names.append(corner)
        elif not columns.names and _laid_out_by_pandas([header, *body]):
            # Ambiguous: pandas puts the columns' name in the corner, and people the rows' name.
            table.corner = corner
        else:
            rows.names.append(corner)
    return table


def _locate(grid: list[Row]) -> tuple[list[Row], list[Row], list[Row]]:
    """The lines above the numbers, the lines that hold them, and all the rest."""
    numeric = [at for at, row in enumerate(grid) if row.numeric]
    if not numeric:
        raise InputError("found no rows of numbers.")
    numeric = [at for at, row in enumerate(grid) if row.numeric or _is_like(row, grid[numeric[0]])]
    above = grid[: numeric[0]]
    within = grid[numeric[0] : numeric[-1] + 1]
    body = [row for row in within if not row.comment]
    if len(body) > 1 and _is_title(body[0], body[1:]):
        above.append(body.pop(0))
    return above, body, [row for row in within if row.comment] + grid[numeric[-1] + 1 :]


def _is_like(row: Row, other: Row) -> bool:
    """Whether `row` is shaped like the table row `other`, though a bad cell leaves few numbers."""
    label = stem(row.cells[0])
    same = len(row.cells) == len(other.cells) and label == stem(other.cells[0])
    return bool(label) and same and not row.comment and any(map(is_number, row.cells[1:]))


def _check_one_block(body: list[Row]) -> None:
    """Refuse a table whose row labels repeat, as when R or pandas wraps it into column blocks."""
    labels = [row.filled[0] for row in body]
    for size in range(2, len(body) // 2):
        last = labels[-size:]
        again = any(labels[at : at + size] == last for at in range(len(body) - 2 * size + 1))
        if again and symbols(last) and len(body) > max(len(row.filled) for row in body) + 2:
            raise InputError(
                f"from {body[-size].place} the rows' labels come again: it holds several "
                "matrices, or one that was printed in blocks. Save one matrix, whole, as CSV."
            )


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a first row with numbers in it is really a title, such as "Run 3 2026"."""
    if not row.cells[0][:1].isalpha() or only_names_axes(row.cells[0]):
        return False
    return not any(
        len(row.cells) == len(other.cells) or len(row.filled) == len(other.filled)
        for other in below
    )


def _is_one_name(row: Row) -> bool:
    if row.spaced and len(row.filled) == 1:
        return not is_number(row.filled[0])
    alone = len(set(row.filled)) == 1 or (row.spaced and len(row.filled) <= 3)
    return alone and all(map(is_name, row.filled))


def _names_columns(row: Row) -> bool:
    """Whether the line names the column axis. Such a name is indented, and a title is not."""
    if row.comment or not row.indented:
        return False
    one_word = len(set(row.filled)) == 1 and row.filled[0].isidentifier()
    return one_word or (only_names_axes(row.text) and len(roles(row.text)) == 1)


def _without_stub(body: list[Row], rows: Axis) -> list[Row]:
    """Move an axis name that stands left of the row labels, once or on every row, into `rows`."""
    firsts = [row.filled[0] for row in body]
    stripped = []
    for row, first in zip(body, firsts, strict=True):
        named = firsts.count(first) > 1 or (roles(first) and first.lower() != "true")
        if is_name(first) and named and len(row.filled) > max(len(body), 3):
            rows.names.append(first)
            at = row.cells.index(first)
            gap = [] if row.spaced else [""]
            row = replace(row, cells=row.cells[:at] + gap + row.cells[at + 1 :])
        stripped.append(row)
    return stripped


def _split_numeric_header(body: list[Row]) -> tuple[Row | None, list[Row], int]:
    """Split off a first row of numbers that is really the header, such as "0 1".

    Returns that header or None, the other rows, and how many empty columns were cut off the left.
    """
    used = [at for row in body for at, cell in enumerate(row.cells) if cell]
    left = min(used)
    right = max(used) + 1
    width = right - left
    size = len(body) - 1
    check_size(min(size, width - 1))
    body = [replace(row, cells=row.cells[left:right]) for row in body]
    first = body[0].filled

    # A first row of numbers is a header if it names the symbols and there is a row too many.
    corner = len(first) == size or not is_number(first[0])
    names_symbols = len(first) >= size >= 2 and symbols(first[-size:]) is not None
    labelled = not all(is_number(row.cells[0]) for row in body[1:] if row.cells)
    header = None
    if names_symbols and (width == size or (width == size + 1 and (corner or labelled))):
        header = body[0]
        body = body[1:]
    elif width == size + 1 > 2 and corner and symbols([row.cells[0] for row in body[1:]]):
        raise InputError(
            f"the labels in {body[0].place} do not name each symbol once. Number the symbols "
            "from 0, on the rows and on the columns."
        )
    for row in body:
        if len(row.cells) != width:
            raise InputError(
                f"{row.place} has {len(row.cells)} cells, and another row has {width}."
            )
    return header, body, left


def _row_labels(body: list[Row]) -> list[str]:
    size = len(body)
    width = len(body[0].cells)
    labels = [row.cells[0] for row in body] if width == size + 1 else []
    if all(map(is_number, labels)) and symbols(labels) is None:
        labels = []
    if size < 2 or width != size + bool(labels):
        raise InputError(
            f"found {size} rows of {width} cells, from {body[0].place} to {body[-1].place}; "
            "a noise matrix is square, and at least 2×2."
        )
    return labels


def _check_labels_are_not_entries(above: list[Row], body: list[Row], labels: list[str]) -> None:
    """Refuse a table that lacks a row or column, and is square only if labels count as entries."""
    size = len(body)
    top = body[0]
    if labels:
        unlike = len({stem(label) for label in labels[1:]}) == 1 < len(set(map(stem, labels)))
        corner = not labels[0] or only_names_axes(labels[0]) or (unlike and size > 2)
        lacks_row = corner and not symbols(labels) and bool(symbols(top.cells[1:]))
    else:
        lacks_row = bool(top.line) and size > 2 and top.cells == [str(at) for at in range(size)]
    lacks_column = (
        above
        and size > 2
        and not labels
        and symbols([row.cells[0] for row in body])
        and len(above[-1].filled) + above[-1].indented == size
    )
    if lacks_row or lacks_column:
        raise InputError(
            f"{top.place if lacks_row else 'the first column'} seems to hold labels, and the rest "
            "is not square. Give each symbol a row and a column, with zeros where it never came."
        )


def _header_among(above: list[Row], labels: list[str], size: int) -> int | None:
    """The index of the line in `above` that holds the column labels. The others are titles."""
    for at, row in reversed(list(enumerate(above))):
        if len(row.filled) not in (size, size + 1):
            continue
        names = row.filled[-size:]
        named = symbols(names)
        alike = len(set(map(stem, names))) == 1
        if row.comment:
            if named and alike:
                return at
        elif len(set(names)) == 1 and is_name(names[0]):
            continue  # The axis name, repeated over each column.
        elif (
            alike
            or {*labels, "zero", "one"} & {*names, *map(str.lower, names)}
            or same_symbols(labels, names)
            or all(len(roles(name)) == 1 and not only_names_axes(name) for name in names)
            or (named and all(map(roles, names)))
            or (labels and _over_the_columns(row, size) and at == len(above) - 1)
        ):
            return at
        elif named and named != sorted(named):
            raise InputError(
                f"{row.place} may be a title, or column labels out of order. Begin a title with #, "
                "or give the columns the rows' labels."
            )
    return None


def _over_the_columns(row: Row, size: int) -> bool:
    if only_names_axes(row.text):
        return False
    if len(row.filled) == size:
        return row.indented
    return not row.spaced and only_names_axes(row.filled[0])


def _laid_out_by_pandas(table: list[Row]) -> bool:
    """Whether labels are flush left, and columns flush right two spaces apart, as in pandas."""
    lines = [row.line.rstrip() for row in table]
    if not all(row.spaced and not row.indented for row in table) or len(set(map(len, lines))) > 1:
        return False
    heads = [line.rpartition(" ")[0] for line in lines]
    return min(len(head) - len(head.rstrip()) + 1 for head in heads) == 2
