"""The margins of plans and verdicts that were chosen by hand, on simulated boards.

No measurement of a real room stands behind them, so each record stores their values.
"""

MIXING = 5.0
"""Plans for moving robots assume this many times the measured time to change neighbours. A robot
in a cluster fills its window sooner than the rest, and from the same few neighbours."""
WANDERING = 1.25
"""Moving robots' windows may take this many times as long: one that wanders off hears less."""

# What a verdict's checks forgive, since the reference does not model it.
SHARE = 0.002
"""Of a symbol's share of the samples: a window begins and ends within a frame."""
OPINION = 0.01
"""Of weak opinions, and the shares that follow from them, for the same reason."""
TIME = 0.03
"""Of an expected time, beside one frame: frames vary in length."""
LOGGED = 0.15
"""Of a logged variable's mean size over all boards: a user's code may magnify small differences."""
FOLLOWS = 0.03
"""Of the share of updates that follow the commonest symbol: a full log merges updates unevenly."""
LIKENESS = 0.2
"""Of the effect that a known fault would have: a healthy board resembles each fault a little."""
DELIVERY = 0.005
"""Of a link's delivery, before the channel has drifted: senders' phases shift in a still room."""


def in_force() -> dict[str, float]:
    return {name.lower(): value for name, value in globals().items() if name.isupper()}
