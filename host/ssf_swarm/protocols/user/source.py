"""Reads and parses a protocol file, and finds its properties without running it."""

import __future__

import ast
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

from ssf_node.extras import MAX_LOGGED
from ssf_swarm.errors import InputError
from ssf_swarm.files.text import decode, read_bytes

MAX_BYTES = 16_384
"""The size limit of a file. A board compiles it in a heap that also holds the firmware."""

_PURE = {"abs", "bool", "const", "int", "len", "max", "min", "sum"}  # no side effects


def read_source(path: Path) -> str:
    """The text, in whatever encoding an editor saved it."""
    data = read_bytes(path, 4 * MAX_BYTES + 4)  # up to 4 bytes a character, and a byte order mark
    return decode(data, path, legacy=True)


def compile_as_a_board(source: str | bytes | ast.Module, name: str) -> CodeType:
    """Compile without evaluating annotations, since MicroPython never evaluates them."""
    return compile(source, name, "exec", __future__.annotations.compiler_flag, dont_inherit=True)


class ProtocolSource:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = text
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(text, name)
                self.code = compile_as_a_board(self.tree, name)
        except SyntaxError as error:
            raise self.mistake(error.lineno, f"syntax error: {error.msg}.") from error
        except (ValueError, RecursionError, MemoryError) as error:
            raise self.mistake(None, f"this is not Python that compiles: {error}.") from error
        self.symbols = self._count("SYMBOLS") or self._lacks_symbols()
        self.opinions = self._count("OPINIONS")
        """None if the file sets no OPINIONS. It then has two opinions, and no "undecided"."""
        self.parameters = self._parameters()
        self.logged = self._logged()
        uses = {
            (type(it.ctx), it.attr) for it in ast.walk(self.tree) if isinstance(it, ast.Attribute)
        }
        self.reads_sensor = (ast.Load, "reading") in uses and (ast.Store, "reading") not in uses
        classes = [node for node in self.tree.body if isinstance(node, ast.ClassDef)]
        self._agent = next((node for node in classes[::-1] if node.name == "Agent"), None)
        self._functions = [n for n in ast.walk(self.tree) if isinstance(n, ast.FunctionDef)]
        self.has_weak = any(self._sets_weak(node) for node in classes)
        self.steady_display = self._pure("display", set()) and not self._defines("tick")
        """Whether display() surely draws no random bit, changes nothing and follows no clock."""

    def mistake(self, line: int | None, what: str) -> InputError:
        return InputError(f"{self.name}, line {line or 1}: {what}")

    def with_parameters(self, values: Mapping[str, Any]) -> "ProtocolSource":
        """The file with these values set right after PARAMETERS. No line changes its number."""
        statement = self._assignment("PARAMETERS")
        if statement is None or not values:
            return self
        lines = self.text.encode().splitlines(keepends=True)
        end = sum(map(len, lines[: (statement.end_lineno or 1) - 1]))
        end += statement.end_col_offset or 0
        text = b"".join(lines)
        update = f"; PARAMETERS.update({dict(values)!r})"
        return ProtocolSource(self.name, text[:end].decode() + update + text[end:].decode())

    def reads_parameters_as_it_loads(self) -> bool:
        """Whether code that runs as the file loads may read PARAMETERS. True when in doubt."""
        bodies = [statement for function in self._functions for statement in function.body]
        later = {node for statement in bodies for node in ast.walk(statement)}
        own = {it.name for it in self.tree.body if isinstance(it, ast.FunctionDef | ast.ClassDef)}
        return any(
            isinstance(node, ast.Name)
            and isinstance(node.ctx, ast.Load)
            and node.id in (*own, "PARAMETERS")
            for node in set(ast.walk(self.tree)) - later
        )

    def opinion_set_between_updates(self) -> int | None:
        """The number of a line in display() or tick() that assigns to `opinion`, if any."""
        for function in self._functions:
            for node in ast.walk(function) if function.name in ("display", "tick") else ():
                match node:
                    case ast.Attribute(attr="opinion", ctx=ast.Store()):
                        return node.lineno
        return None

    def line_of(self, method: str) -> int | None:
        """The line on which the method is defined, or else that of `class Agent`."""
        own = self._agent.body if self._agent else []
        for node in [*own, *self._functions]:
            if isinstance(node, ast.FunctionDef) and node.name == method:
                return node.lineno
        return self._agent.lineno if self._agent else None

    def _assignment(self, name: str) -> ast.Assign | ast.AnnAssign | None:
        """The last statement at the top level that assigns to `name`."""
        for node in reversed(self.tree.body):
            match node:
                case (
                    ast.Assign(targets=[ast.Name(target)]) | ast.AnnAssign(target=ast.Name(target))
                ) if target == name:
                    return node
        return None

    def _assigned(self, name: str) -> ast.expr | None:
        """The expression last assigned to `name` at the top level, with any `const()` removed."""
        statement = self._assignment(name)
        match value := statement.value if statement else None:
            case ast.Call(ast.Name("const") | ast.Attribute(attr="const"), [inner]):
                return inner
        return value

    def _count(self, name: str) -> int | None:
        match node := self._assigned(name):
            case None:
                return None
            case ast.Constant(int(2 | 3 | 4) as count):
                return count
        raise self.mistake(getattr(node, "lineno", None), f"{name} must be written as 2, 3 or 4.")

    def _lacks_symbols(self) -> int:
        raise self.mistake(None, "SYMBOLS is missing. Add `SYMBOLS = 2`, or 3 or 4, at the top.")

    def _literal(self, name: str) -> Any:
        with suppress(ValueError, TypeError):
            return ast.literal_eval(self._assigned(name) or "None")
        return None

    def _parameters(self) -> dict[str, Any]:
        """The defaults in PARAMETERS. Empty unless that is a literal dict, so none can be set."""
        found = self._literal("PARAMETERS")
        return found if isinstance(found, dict) else {}

    def _logged(self) -> tuple[str, ...]:
        if (node := self._assigned("LOGGED")) is None:
            return ()
        names = self._literal("LOGGED")
        if not (
            isinstance(names, tuple | list)
            and all(isinstance(name, str) and name.isidentifier() for name in names)
            and len(set(names)) == len(names) <= MAX_LOGGED
        ):
            what = (
                f'LOGGED must name up to {MAX_LOGGED} attributes, as in `LOGGED = ("switches",)`.'
            )
            raise self.mistake(node.lineno, what)
        return tuple(names)

    @staticmethod
    def _sets_weak(class_: ast.ClassDef) -> bool:
        for statement in class_.body:
            for node in ast.walk(statement):
                match node:
                    case ast.Attribute(attr="weak", ctx=ast.Store()):
                        return True
                    case ast.Name("weak", ast.Store()) if not isinstance(
                        statement, ast.FunctionDef
                    ):
                        return True
        return False

    def _pure(self, name: str, seen: set[str]) -> bool:
        """Whether every function of this name is free of side effects. False when in doubt."""
        if name in seen:
            return True
        functions = [node for node in self._functions if node.name == name]
        for node in (node for function in functions for node in ast.walk(function)):
            match node:
                case ast.Call(ast.Name(called) | ast.Attribute(attr=called)):
                    if called not in _PURE and not self._pure(called, seen | {name}):
                        return False
                case ast.Attribute(attr=read, ctx=ast.Load()):  # It may be a property.
                    if self._defines(read) and not self._pure(read, seen | {name}):
                        return False
                case ast.Attribute() | ast.Call() | ast.Global() | ast.Nonlocal():
                    return False
                case ast.Subscript(ctx=ast.Store() | ast.Del()):
                    return False
        return bool(functions)

    def _defines(self, name: str) -> bool:
        return any(node.name == name for node in self._functions)
