"""A node's modes, and every transition between them. See protocol_spec/node.md.

`Runner` changes its mode only through `after`. Hosts see these numbers, so they are fixed. In the
modes from RUNNING up, a node sends frames.
"""

from .compat import const

IDLE = const(0)
WAITING = const(1)  # for the start of a run, or of a timetable's next trial
RUNNING = const(2)
CALIBRATING = const(3)

# Events.
SCHEDULE = const(0)  # A start was set: by a host, or by the stored settings at power-up.
BEGIN_RUN = const(1)
BEGIN_CALIBRATION = const(2)
END_TRIAL = const(3)  # A timetable's trial is over, and another may follow.
STOP = const(4)  # By a command, a relayed stop, a protocol's fault or the end of the duration.

# For each mode: the events that can happen in it, and the mode to which each leads.
_TRANSITIONS = {
    IDLE: {SCHEDULE: WAITING, STOP: IDLE},
    WAITING: {BEGIN_RUN: RUNNING, BEGIN_CALIBRATION: CALIBRATING, STOP: IDLE},
    RUNNING: {END_TRIAL: WAITING, STOP: IDLE},
    CALIBRATING: {STOP: IDLE},
}


def after(mode: int, event: int) -> int:
    """The mode after an event. A KeyError is a bug in the firmware: no command can cause one."""
    return _TRANSITIONS[mode][event]
