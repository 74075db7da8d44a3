"""Checks that a protocol file uses only names that both CPython and a board's MicroPython have.

The check is static, so it also covers lines that the rehearsal in `checking` never runs.
"""

import array
import ast
import builtins
import collections
from collections.abc import Iterator

from .source import ProtocolSource

# From MicroPython at the feature level of its esp32 and rp2 ports. `time` and `machine` are left
# out, since they would make a simulation unrepeatable.
_MODULES = {
    "array": "array",
    "binascii": "a2b_base64 b2a_base64 crc32 hexlify unhexlify",
    "builtins": """ArithmeticError AssertionError AttributeError BaseException EOFError Ellipsis
        Exception GeneratorExit ImportError IndentationError IndexError KeyError KeyboardInterrupt
        LookupError MemoryError NameError NotImplemented NotImplementedError OSError OverflowError
        RuntimeError StopAsyncIteration StopIteration SyntaxError SystemExit TypeError UnicodeError
        ValueError ZeroDivisionError abs all any bin bool bytearray bytes callable chr classmethod
        compile complex delattr dict dir divmod enumerate eval exec filter float frozenset getattr
        globals hasattr hash hex id int isinstance issubclass iter len list locals map max
        memoryview min next object oct open ord pow print property range repr reversed round set
        setattr slice sorted staticmethod str sum super tuple type zip""",
    "cmath": "cos e exp log log10 phase pi polar rect sin sqrt",
    "collections": "OrderedDict deque namedtuple",
    "gc": "collect disable enable isenabled",
    "hashlib": "sha1 sha256",
    "heapq": "heapify heappop heappush",
    "io": "BytesIO StringIO",
    "json": "dump dumps load loads",
    "math": """acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh degrees e erf erfc exp
        expm1 fabs factorial floor fmod frexp gamma inf isclose isfinite isinf isnan ldexp lgamma
        log log10 log2 modf nan pi pow radians sin sinh sqrt tan tanh tau trunc""",
    "micropython": "const native viper",
    "random": "choice getrandbits randint random randrange seed uniform",
    "re": "compile match search sub",
    "struct": "calcsize pack pack_into unpack unpack_from",
    "sys": "byteorder exit implementation maxsize modules platform version version_info",
}
MODULES = {module: frozenset(names.split()) for module, names in _MODULES.items()}

_METHODS = """add append appendleft center clear copy count decode difference difference_update
    discard encode endswith extend find format from_bytes fromhex fromkeys get hex imag index insert
    intersection intersection_update isalpha isdigit isdisjoint islower isspace issubset issuperset
    isupper items join keys lower lstrip partition pop popitem popleft real remove replace reverse
    rfind rindex rpartition rsplit rstrip setdefault sort split splitlines startswith strip
    symmetric_difference symmetric_difference_update to_bytes union update upper values"""
TYPES = (int, float, str, bytes, bytearray, list, dict, set, array.array, collections.deque)
LACKING_METHODS = frozenset(
    name for type_ in TYPES for name in dir(type_) if not name.startswith("_")
) - set(_METHODS.split())
"""Methods that one of `TYPES` has in CPython, and that none of them has in MicroPython."""


def cannot_import(module: str) -> str:
    return (
        f"a protocol cannot import {module}. It runs on both MicroPython and CPython, and may "
        f"import {', '.join(MODULES)}"
    )


def check_names(source: ProtocolSource) -> None:
    own, modules = _defined(source.tree)
    for node in _unguarded(source.tree):
        if complaint := _complaint(node, own, modules):
            raise source.mistake(getattr(node, "lineno", None), f"{complaint}.")


def _complaint(node: ast.AST, own: set[str], modules: dict[str, str]) -> str | None:
    match node:
        case ast.Import(aliases):
            return next((cannot_import(a.name) for a in aliases if a.name not in MODULES), None)
        case ast.ImportFrom(module, aliases, level):
            if level or module not in MODULES:
                return cannot_import("." * level + (module or ""))
            return _lacks(module, [alias.name for alias in aliases if alias.name != "*"])
        case ast.Attribute(ast.Name(owner), name, ast.Load()) if owner in modules:
            return _lacks(modules[owner], [name])
        case ast.Attribute(_, name, ast.Load()) if name in LACKING_METHODS - own:
            return f"MicroPython's types have no `{name}`. Write it another way"
        case ast.Name(name, ast.Load()) if name not in own | MODULES["builtins"]:
            if hasattr(builtins, name):
                return f"`{name}` is not to be had on a board's MicroPython. Write it another way"
            return f"`{name}` is not defined"
    return None


def _lacks(module: str, names: list[str]) -> str | None:
    if module == "random" and "seed" in names:
        return (
            "`random.seed` would make all boards draw the same numbers, for the firmware's noise "
            "too. Leave it out: --seed makes a simulation repeat"
        )
    if lacking := [name for name in names if name not in MODULES[module]]:
        return (
            f"`{module}.{lacking[0]}` is not in both MicroPython and CPython. Of {module}, a "
            f"protocol may use {', '.join(sorted(MODULES[module]))}"
        )
    return None


def _defined(tree: ast.Module) -> tuple[set[str], dict[str, str]]:
    """The names that the file binds in any scope, and the module behind each import's alias."""
    own = {"__name__", "__class__", "__debug__", "const"}
    modules: dict[str, str] = {}
    for node in ast.walk(tree):
        match node:
            case ast.Import(aliases):
                modules |= {alias.asname or alias.name: alias.name for alias in aliases}
            case ast.ImportFrom(str(module), [ast.alias("*")]):
                own |= MODULES.get(module, set())
            case ast.ImportFrom(_, aliases):
                own |= {alias.asname or alias.name for alias in aliases}
            case (
                ast.Name(name, ast.Store())
                | ast.Attribute(_, name, ast.Store())
                | ast.arg(name)
                | ast.FunctionDef(name)
                | ast.AsyncFunctionDef(name)
                | ast.ClassDef(name)
                | ast.ExceptHandler(_, str(name))
            ):
                own.add(name)
            case ast.Constant(str(text)):  # It may name the fields of a namedtuple.
                own |= LACKING_METHODS.intersection(text.replace(",", " ").split())
    known = {name: module for name, module in modules.items() if module in MODULES}
    return own | set(modules), {name: known[name] for name in known.keys() - own}


def _unguarded(node: ast.AST) -> Iterator[ast.AST]:
    """Walk the tree, skipping code that a board never runs or that a `try` guards on purpose."""
    yield node
    skipped: list[object] = [getattr(node, "annotation", None), getattr(node, "returns", None)]
    match node:
        case ast.If(ast.Name("TYPE_CHECKING") | ast.Constant(False), body):
            skipped += body
        case ast.Try(body, handlers) if any(map(_catches_missing_name, handlers)):
            skipped += body
    for child in ast.iter_child_nodes(node):
        if child not in skipped:
            yield from _unguarded(child)


def _catches_missing_name(handler: ast.ExceptHandler) -> bool:
    caught = ast.unparse(handler.type) if handler.type else ""
    return any(error in caught for error in ("ImportError", "AttributeError", "NameError"))
