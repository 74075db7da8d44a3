"""Removes the extra lines that tools print around a matrix, and refuses a truncated printout."""

import re

from ssf_swarm.errors import InputError

_EXTRAS = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (
        # caret's statistics, up to its next matrix.
        r"^ *(Overall Statistics|Accuracy : .*\n *95% CI).*(\n(?! *(Confusion M|Reference)).*)*",
        # scikit-learn's classification_report.
        r"^ *precision +recall +f1-score +support *(\n(?!.*\[).*){1,80}?\n *weighted avg.*",
        r"^[-=+:|_ \t─━═┼╪╞╡┌┐└┘├┤┬┴╒╕╘╛╤╧╌┄]{3,}$",  # A horizontal rule.
        r"^( *<[a-z]{3,4}>)+ *$",  # The column types of an R tibble.
        r"^\[\d+ rows x \d+ columns\]$",
        r"^```.*",
    )
]
# The "1:" that R's data.table puts before each line of a long-form table.
_NUMBERED = re.compile(r"^( *\d+):(?=( +\S+){3} *$)", re.MULTILINE)
# The "##" or "#>" that R's knitr and reprex put before each line of output.
_KNITTED = re.compile(r"^#[#>]( |$)", re.MULTILINE)
_ELLIPSIS = re.compile(r"(?<![^\s,\[(|])(\.{2,3}|[…⋮⋯⋱])(?![^\s,\])|])")
_OMITTED = re.compile(r"^#.{0,12} \d+ more (rows?|variables?)|reached .{0,20}max")


def without_extras(text: str) -> str:
    """The text with the extra lines blanked, not deleted, so that errors give true line numbers."""
    if all(_KNITTED.match(line) for line in text.split("\n") if line.strip()):
        text = _KNITTED.sub("", text)
    text = _NUMBERED.sub(r"\1 ", text)
    for pattern in _EXTRAS:
        text = pattern.sub(lambda found: "\n" * found[0].count("\n"), text)
    for number, line in enumerate(text.split("\n"), 1):
        prose = line.lstrip().startswith("#") or re.search(r"[^\W\d]{3} ?(\.\.|…)", line)
        if _OMITTED.search(line) or (_ELLIPSIS.search(line) and not prose):
            raise InputError(
                f"line {number}: the tool that printed this left entries out. Save the whole "
                "matrix, as with numpy's savetxt, pandas' to_csv or R's write.csv."
            )
    return text
