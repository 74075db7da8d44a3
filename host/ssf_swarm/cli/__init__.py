"""The `ssf` command: it parses, calls the library, and prints."""

import inspect
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ssf_swarm import __version__
from ssf_swarm.errors import BoardError, InputError, SwarmError, SwarmWarning
from ssf_swarm.garbage import collect_seldom
from ssf_swarm.signals import interruptible

from . import boards, experiments, lab, sweeps, theory
from .log_flags import with_log_flags
from .output import LOG_HINT, claims, say
from .setting_flags import TAKING_SETTINGS, Command, with_setting_flags
from .streams import sturdy_streams
from .views import WithOptionalPort

_STYLE: dict[str, Any] = {"add_completion": False, "rich_markup_mode": None}

app = typer.Typer(
    help="A testbed for the Self-stabilizing Source Filter. Start with `ssf demo`.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["--help", "-h"]},
    pretty_exceptions_enable=False,
    **_STYLE,
)


def _add(to: typer.Typer, command: Command) -> None:
    reaches_boards = "boards" in inspect.signature(command).parameters
    if reaches_boards or command is experiments.demo:
        command = with_log_flags(command)
    to.command(cls=WithOptionalPort)(command)


def _add_lazily(command: Command) -> None:
    """Add a stand-in with the command's name and help, which makes the real one when called."""

    class StandIn(TyperCommand):
        def make_context(self, *arguments: Any, **options: Any) -> Any:
            _add(alone := typer.Typer(**_STYLE), with_setting_flags(command))
            return typer.main.get_command(alone).make_context(*arguments, **options)

    app.command(command.__name__, cls=StandIn, help=command.__doc__)(lambda: None)


for each in (
    *experiments.COMMANDS,
    sweeps.sweep,
    *theory.COMMANDS,
    *lab.COMMANDS,
    *boards.COMMANDS,
):
    if each in TAKING_SETTINGS:
        _add_lazily(each)
    else:
        _add(app, each)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ssf-swarm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit status: 0 done, 2 bad usage or input, 1 any other failure, 130 interrupted."""
    collect_seldom()
    said: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    with interruptible(), sturdy_streams(), warnings.catch_warnings():
        warnings.simplefilter("always", SwarmWarning)
        warnings.showwarning = show_once
        try:
            with claims:
                app(prog_name="ssf")
        except (SwarmError, OSError, MemoryError) as error:
            say(f"error: {str(error) or 'out of memory. Ask for less.'}")
            if isinstance(error, BoardError):
                say(" ".join(getattr(error, "__notes__", [LOG_HINT])))
            sys.exit(2 if isinstance(error, InputError) else 1)
        except Exception as error:
            error.add_note("This is a bug in ssf-swarm, and no fault of a board. Please report it.")
            raise
