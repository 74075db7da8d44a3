"""Runs inside a `micropython` board: what a port's main.c and _boot.py do before the REPL.

See ports/rp2/main.c, ports/esp32/main.c and py/builtinimport.c in MicroPython.
"""

import builtins
import sys

import host_link
import uos
import utime

_import = builtins.__import__
_stand_ins: "dict[str, object]" = {}
_on_import: "list[object]" = []  # Called with the text of a module that was compiled to import it.


def run(scope: "dict[str, object]") -> None:
    """Set up the board, and run boot.py and main.py in `scope`, the REPL's globals."""
    # Before 1.27 an import hook breaks relative imports. The stand-ins then stay on the path, and
    # the board's folder is neither mounted as the root nor limited in size.
    if sys.implementation.version >= (1, 27):
        _mount()
    else:
        sys.path[:] = ["", "lib"] + sys.path
    repl = uos.getenv("SSF_REPL")
    try:
        if repl != "prompt" and _script("boot.py", scope) and repl == "friendly":
            _script("main.py", scope)
    except SystemExit:
        host_link.call("soft_reset")
    host_link.call("repl")


def _mount() -> None:
    import disk
    import pace

    for name in ("bluetooth", "hashlib", "machine", "select", "time"):
        try:
            _stand_ins[name] = _import(name)
        except ImportError:
            pass
    _stand_ins["micropython"] = _import("interrupts")
    sys.modules.clear()
    sys.path[:] = ["", ".frozen", "/lib"]
    builtins.__import__ = _import_as_a_board
    builtins.compile = pace.compile
    builtins.exec = pace.exec
    _on_import.append(pace.pay_to_compile)
    root = disk.LimitedDisk(uos.getcwd(), int(uos.getenv("SSF_DISK")), uos.getenv("SSF_CUT"))
    uos.umount("/")
    uos.mount(root, "/")


def _import_as_a_board(
    name: str, scope: object = None, _: object = None, names: object = None, level: int = 0
) -> object:
    """Import a stand-in as if it were built in: a file of the same name takes precedence."""
    plain = name[1:] if name[:1] == "u" else name
    if level or plain not in _stand_ins:
        fresh = not level and name not in sys.modules
        module = _import(name, scope, None, names, level)
        if fresh and getattr(module, "__file__", "").endswith(".py"):
            with open(module.__file__) as file:
                _on_import[0](file.read())
        return module
    try:
        module = _import(name)
    except ImportError as error:
        if "'%s'" % name not in error.args[0]:
            raise
        return _stand_ins[plain]  # The Unix port has no `bluetooth` at all.
    theirs = sys.path and name in sys.modules and name != "micropython"
    return module if theirs else _stand_ins[plain]


def _script(name: str, scope: "dict[str, object]") -> bool:
    """Run a file and return whether it succeeded. A missing file or a folder counts as empty."""
    try:
        if uos.stat(name)[0] & 0x4000:
            return True
    except OSError:
        return True
    try:
        host_link.call("interrupts", True)
        utime.sleep_ms(20)  # A real chip is slower over the first lines of the file.
        builtins.execfile(name, scope)
    except SystemExit:
        raise
    except builtins.BaseException as error:
        sys.print_exception(error)
        return False
    return True
