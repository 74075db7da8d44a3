"""Writes the tables of settings in the docs from their declarations."""

import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

from ssf_swarm.arguments import options
from ssf_swarm.config.declare import declarations, is_table
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.protocols.simulate import SimulationSettings

DOCS = Path(__file__).parents[1] / "docs"
PAGES: dict[Path, type[BaseModel]] = {
    DOCS / "experiments.md": Experiment,
    DOCS / "simulator.md": SimulationSettings,
}
_TABLE = re.compile(r"(?<=<!-- `make docs` writes this table. -->\n\n)(\|.*\n)*")


def page(path: Path) -> str:
    model = PAGES[path]
    rows = (_row(model, name) for name in declarations(model))
    table = "".join(["| key | default | meaning |\n| --- | --- | --- |\n", *rows])
    return _TABLE.sub(lambda _: table, path.read_text("utf-8"), count=1)


def _row(model: type[BaseModel], name: str) -> str:
    declared = declarations(model)[name]
    field = model.model_fields[name]
    meaning = declared.help
    choices = [
        it for it in (field.annotation, *get_args(field.annotation)) if get_origin(it) is Literal
    ]
    if choices and options(field.annotation) <= {str, type(None)}:
        meaning += f" One of {', '.join(f'`{it}`' for it in get_args(choices[0]))}."
    if declared.limits:
        low, high = (
            f"{it:,}" if it < 10**15 else f"2^{int(it).bit_length() - 1}" for it in declared.limits
        )
        meaning += f" From {low} to {high}."
    if is_table(model, name):
        key = f"[[{name}]]" if get_origin(field.annotation) is list else f"[{name}]"
        return f"| `{key}` | | {meaning} |\n"
    shown = declared.unset
    if not field.is_required() and field.default not in (None, ""):
        shown = f"`{json.dumps(field.default)}`"
    return f"| `{name}` | {shown} | {meaning} |\n"


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(page(each), "utf-8")
