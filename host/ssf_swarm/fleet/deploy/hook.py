"""Reads a user's hook file, and checks it for the mistakes that can be found without a board."""

import ast
import math
import tempfile
import warnings
from pathlib import Path

from ssf_swarm.config.files import FileKind, InputFile
from ssf_swarm.errors import InputError, SwarmError
from ssf_swarm.files.text import decode, read_bytes

from .bundle import HOOK_FILE, compile_module, write_files

MAX_HOOK_BYTES = 8000  # It is copied in one step, which must fit in the watchdog's 8 s.
_ARGUMENTS = {
    "preference": (),
    "battery_mv": (),
    "read_sensor": (),
    "drive": ("opinion",),
    "on_update": ("opinion", "weak"),
}


def read_hook(path: str | Path) -> bytes:
    """Return a hook file's source as UTF-8. Raises InputError if a board could not run it."""
    path = Path(path)
    source = decode(read_bytes(path, MAX_HOOK_BYTES), path).encode()
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder), {HOOK_FILE: source})
        try:
            compile_module(Path(folder, HOOK_FILE)) or compile(source, HOOK_FILE, "exec")
        except SwarmError as error:
            reason = " ".join(str(error).split("\n")[-2:]).strip()
        except (SyntaxError, ValueError) as error:
            reason = f"line {getattr(error, 'lineno', 1)}: SyntaxError: {error.args[0]}"
        else:
            _check_arguments(source, path)
            return source
    raise InputError(f"{path} is not valid MicroPython: {reason}")


NO_HOOK = "none"
HOOK_KIND = FileKind(
    lambda path: InputFile.of_code(path, read_hook(path).decode()),
    lambda value: value not in ("", NO_HOOK),
    is_code=True,
)


def hook_source(given: str | Path) -> bytes:
    """As `read_hook`. For `none` it is empty, which a board takes for no hook."""
    return b"" if str(given) == NO_HOOK else read_hook(given)


def _check_arguments(source: bytes, path: Path) -> None:
    """Check the signatures of the hook's functions.

    A test boot can miss a wrong one: `on_update` is not called until the opinion is updated.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse(source).body
    except SyntaxError:
        return
    functions: dict[str, ast.FunctionDef | ast.AsyncFunctionDef] = {}
    for statement in statements:
        match statement:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name):
                functions[name] = statement
            case ast.Assign([ast.Name(alias)], ast.Name(name)) if name in functions:
                functions[alias] = functions[name]
    for name, function in functions.items():
        if name in _ARGUMENTS:
            if isinstance(function, ast.AsyncFunctionDef) or _yields(function):
                raise InputError(
                    f"{path}, line {function.lineno}: a call does not run {name}(), since "
                    "it has `async` or `yield`. Drop that."
                )
            given = _ARGUMENTS[name]
            taken = function.args
            most = math.inf if taken.vararg else len(taken.args)
            fits = len(taken.args) - len(taken.defaults) <= len(given) <= most
            if not (fits or function.decorator_list):
                raise InputError(
                    f"{path}, line {function.lineno}: a board calls "
                    f"{name}({', '.join(given)}). Give it those arguments."
                )


def _yields(node: ast.AST) -> bool:
    """Whether there is a `yield` below `node`, other than in a nested function."""
    return any(
        isinstance(child, ast.Yield | ast.YieldFrom) or _yields(child)
        for child in ast.iter_child_nodes(node)
        if not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
    )
