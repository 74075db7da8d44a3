"""Runs at power-up: chooses a complete firmware build, and runs it. See protocol_spec/update.md.

`ssf flash` writes BUILD into this file by cable. An update by air never replaces this file, so it
can always roll back a bad build. It uses only one function of a build: `ssf_node.boot.run`.
"""

import sys

BUILD = "source"

# With an empty path, an import finds the built-in module, whatever files the user has.
users_path = sys.path[:]
sys.path.clear()
import os  # noqa: E402

import machine  # noqa: E402

ROOT = os.getcwd().rstrip("/") + "/"
BUILDS = ROOT + "ssf/"
MAX_RESETS = 6  # Roll back only after the build has tried without the hook and protocol file.


def size(name: str) -> int:
    """The size of a file under BUILDS, or -1 if there is no such file."""
    try:
        return os.stat(BUILDS + name)[6]
    except OSError:
        return -1


def write(name: str, text: str) -> None:
    with open(name, "w") as file:
        file.write(text)


def blame(cause: str) -> None:
    write(BUILDS + "failed", cause)


def count_resets() -> int:
    """Update and return the count of resets in a row. "ssf/resets" has a byte for each.

    An ESP32's panic reads as HARD_RESET. A reset that was asked for cannot be told from these, so
    the node clears the count before one, and at Ctrl-C.
    """
    before = max(0, size("resets"))
    unasked = (machine.WDT_RESET, getattr(machine, "HARD_RESET", None))
    count = before + 1 if machine.reset_cause() in unasked else 0
    if count != before:
        write(BUILDS + "resets", "." * count)
    return count


def roll_back(kept: "list[str]") -> None:
    """Give up the builds that came by air, for the one that came by cable."""
    cause = "build %s was reset by the watchdog %d times in a row" % (kept[0], MAX_RESETS)
    while kept:
        os.remove(BUILDS + kept.pop() + "/ssf_node/kept")
    write(BUILDS + "resets", "")
    write(ROOT + "ssf_error", "0 firmware main.py 0 Hang: %s, and was given up" % cause)


# The file "ssf/trial" orders a test boot: a new build's first start, which a host must confirm.
def take_test_boot() -> "tuple[str, int] | None":
    """The build to try and its time limit in s. Removes the order, so any reset ends the test."""
    try:
        with open(BUILDS + "trial") as file:
            order = file.read(64)
        os.remove(BUILDS + "trial")
        build, seconds, _ = order.split(" ")  # A third word proves that the write was not torn.
        # The test boot counts as failed until the host confirms it, which removes "ssf/failed".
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
    kept = [name for name in os.listdir(BUILDS[:-1]) if size(name + "/ssf_node/kept") >= 0]
    try:
        if count_resets() >= MAX_RESETS and kept and kept != [BUILD]:
            roll_back(kept)
    except OSError:
        pass  # A full flash must not keep the board from starting.
    build, seconds = take_test_boot() or ((kept + [BUILD])[0], 0)
    sys.path.extend([BUILDS + build] + outside)
    machine.WDT(timeout=8000)  # ms; the RP2040 allows at most 8,388
    if not seconds:
        run(build, False)
        return

    def give_up(cause: str) -> None:
        if size("failed") >= 0:
            try:
                blame(cause[:80])
            finally:
                machine.reset()

    try:
        # A timer enforces the time limit, since a stuck build may still feed the watchdog.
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
