"""Gives a command a flag for each declared setting that it uses.

The declarations import numpy and scipy, so the flags are made only when that command is called.
"""

import functools
import inspect
import tomllib
from collections.abc import Callable, Iterator
from types import NoneType
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

from typer import BadParameter, Option

from . import flags

if TYPE_CHECKING:
    from ssf_swarm.config.declare import Configuration, Stage

Command = Callable[..., None]
Which = Callable[[], "tuple[type[Configuration], Stage | None]"]
"""Returns a model of settings, and the stages whose settings are meant. None means all."""

TAKING_SETTINGS: dict[Command, Which] = {}


def takes_settings(which: Which) -> Callable[[Command], Command]:
    """Marks a command whose parameter `settings` gets the values of the flags that were given."""

    def mark(command: Command) -> Command:
        TAKING_SETTINGS[command] = which
        return command

    return mark


def with_setting_flags(command: Command) -> Command:
    model, stage = TAKING_SETTINGS[command]()
    signature = inspect.signature(command)
    own = [it.replace(kind=it.KEYWORD_ONLY) for it in signature.parameters.values()]
    own = [it for it in own if it.name != "settings"]
    made = {it.name: (it, parse) for it, parse in _flags(model, stage)}

    @functools.wraps(command)
    def with_flags(**given: Any) -> None:
        typed = {name: given.pop(name) for name in made}
        settings = {name: made[name][1](it) for name, it in typed.items() if it not in (None, [])}
        command(settings=settings, **given)

    return flags.with_parameters(with_flags, [*(it for it, _ in made.values()), *own])


def _flags(
    model: "type[Configuration]", stage: "Stage | None"
) -> Iterator[tuple[inspect.Parameter, Callable[[Any], Any]]]:
    """Each setting's flag, and the function that turns what was typed into its value."""
    from ssf_swarm.arguments import options
    from ssf_swarm.config.declare import declarations, flag_of

    for name, declared in declarations(model, stage).items():
        if not (flag := flag_of(model, name)):
            continue
        field = model.model_fields[name]
        kinds = options(field.annotation) - {NoneType}
        origins: set[Any] = set(map(get_origin, kinds))
        shown = declared.unset or (None if field.is_required() else field.default)
        help = declared.help if shown in (None, "", {}) else f"{declared.help} [default: {shown}]"
        kind: Any = str
        more: dict[str, Any] = {}
        parse: Callable[[Any], Any] = _as_it_is
        if dict in origins:
            kind = list[str]
            more["metavar"] = "KEY=VALUE"
            parse = _table
        elif tuple in origins:
            parse = _items
        elif kinds == {int}:
            kind = int
            more = {"parser": flags.whole_number, "metavar": "<int>"}
        elif kinds == {bool}:
            kind = bool
            flag = f"{flag}/--no-{flag.removeprefix('--')}"
        elif kinds == {float}:
            kind = float
        elif kinds == {str} and (choices := _choices(field.annotation)):
            kind = choices
        option = Option(flag, help=help, show_default=False, **more)
        default = inspect.Parameter.empty if field.is_required() else None
        yield (
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=Annotated[kind | None, option],
            ),
            parse,
        )


def _choices(annotation: Any) -> Any:
    """The `Literal` that an annotation is or holds, if any."""
    kinds = (annotation, *get_args(annotation))
    return next((it for it in kinds if get_origin(it) is Literal), None)


def _as_it_is(value: Any) -> Any:
    return value


def _items(text: str) -> Any:
    """The words between commas. A single word stays a word."""
    return tuple(it.strip() for it in text.split(",")) if "," in text else text


def _table(pairs: list[str]) -> dict[str, Any]:
    """Parse KEY=VALUE pairs. A key may be dotted. A value that is not TOML is taken as text."""
    from ssf_swarm.config.loader import nested

    found = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise BadParameter(f"give KEY=VALUE, and not {pair}.")
        typed = value.lower() if value.lower() in ("true", "false") else value
        try:
            found[key] = tomllib.loads(f"it = {typed}")["it"]
        except ValueError:
            found[key] = value
    return nested(found)
