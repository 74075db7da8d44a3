"""Runs at power-up: choose one whole build, and run it. See protocol_spec/update.md.

`ssf flash` writes BUILD into this file by cable. An update by air never replaces it, so it is what
takes a board back from a bad build, and it asks nothing of a build but `ssf_node.boot.run`.
"""

import sys

BUILD = "source"

# With an empty path, an import finds the built-in module, whatever files the user has.
users_path = sys.path[:]
sys.path.clear()
import os  # noqa: E402

ROOT = os.getcwd().rstrip("/") + "/"
BUILDS = ROOT + "ssf/"


def exists(name: str) -> bool:
    try:
        return bool(os.stat(BUILDS + name))
    except OSError:
        return False


def blame(cause: str) -> None:
    with open(BUILDS + "failed", "w") as file:
        file.write(cause)


# "ssf/trial" orders a test boot: a new build's first, after which a host must confirm the build.
def take_test_boot() -> "tuple[str, int] | None":
    """The build to try and its seconds. The order is used up, so any reset ends the trial."""
    try:
        with open(BUILDS + "trial") as file:
            order = file.read(64)
        os.remove(BUILDS + "trial")
        build, seconds, _ = order.split(" ")  # A third word proves that the write was not torn.
        # The test boot counts as failed until the host confirms, which removes this file.
        blame("")
        return build, int(seconds)
    except (OSError, ValueError):
        return None


def run(build: str, in_test_boot: bool) -> None:
    from ssf_node import boot

    boot.run(build, BUILD, in_test_boot, users_path)


def main() -> None:
    # Only the Unix port has library folders outside the board's files. Keep those on the path.
    outside = [path for path in users_path if path[:1] == "/" and not path.startswith(ROOT)]
    # Unload the user's modules that boot.py imported: they could shadow the firmware's.
    for name, module in list(sys.modules.items()):
        path = getattr(module, "__file__", None)
        if path and (path[:1] != "/" or path.startswith(ROOT)):
            del sys.modules[name]
    kept = [name for name in os.listdir(BUILDS[:-1]) if exists(name + "/ssf_node/kept")]
    build, seconds = take_test_boot() or ((kept + [BUILD])[0], 0)
    sys.path.extend([BUILDS + build] + outside)
    if not seconds:
        run(build, False)
        return

    import machine

    def give_up(cause: str) -> None:
        if exists("failed"):
            try:
                blame(cause[:80])
            finally:
                machine.reset()

    try:
        if hasattr(machine, "WDT"):
            machine.WDT(timeout=8000)  # ms; the RP2040 allows at most 8,388
        # A timer, since a build can be stuck and still feed the watchdog.
        alarm = machine.Timer(0 if sys.platform == "esp32" else -1)
        alarm.init(
            mode=alarm.ONE_SHOT,
            period=seconds * 1000,
            callback=lambda _: give_up("did not answer in time"),
        )
        run(build, True)
    except (Exception, SystemExit) as error:
        give_up("raised " + repr(error))
        raise


main()
