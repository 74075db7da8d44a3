"""Makes a package import its public names on first use.

Under `python -m ssf_swarm`, this runs while the current folder is first on sys.path, where a user's
file could shadow a library. So it imports only modules that Python has already loaded.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import ModuleType


def install(package: str, names_by_module: dict[str, str]) -> None:
    homes = {
        name: (package + module, name)
        for module, names in names_by_module.items()
        for name in names.split()
    } | {"__version__": ("ssf_node", "VERSION")}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module, attribute = homes[name]
        namespace[name] = getattr(_import(module), attribute)
        return namespace[name]

    namespace = vars(sys.modules[package])
    namespace.update(__getattr__=load, __dir__=lambda: sorted({*namespace, *homes}))


def search_path() -> list[str]:
    """sys.path with the current folder last, so that a `serial.py` there hides no library."""
    try:
        here = os.getcwd()
    except OSError:  # It was deleted.
        here = ""
    return sorted(sys.path, key=lambda entry: entry in ("", ".", here))


def _import(module: str) -> "ModuleType":
    earlier = sys.path
    sys.path = (ours := search_path())
    try:
        __import__(module)
    finally:
        if sys.path is ours:
            sys.path = earlier
    return sys.modules[module]
