"""A node's log of a batch of trials, in a buffer of fixed size. See protocol_spec/timetable.md.

Bytes below `size` never change, so a host may fetch them in any order, and repeatedly. A record is
written whole or not at all. Once a record does not fit, no later record is written. Logging never
allocates.
"""

from array import array

from .compat import TYPE_CHECKING, const, ticks_diff
from .linecode import ROWS

if TYPE_CHECKING:
    from .runner import Runner

# Kinds of record. The first seven are a timetable's steps.
PREFER = const(0)  # plus the role: 0, 1 or 2
OVERWRITE = const(3)
SILENCE = const(4)
RESUME = const(5)
COUNT = const(6)
BEGIN = const(7)
END = const(8)
STOPPED = const(9)
FAULT = const(10)
UPDATE = const(11)
UPDATES = const(12)
# These two are prefixes: they have no time of their own, and extend the record that follows.
BEYOND = const(13)  # Its flags are the opinion divided by 2, for an opinion above 1.
LOGGED = const(14)  # Its flags count the variables that follow, each in zigzag code.

WAVERED = const(4)  # Flag: the updates merged into this record gave different opinions.
NAMED = const(0x80)  # Added to a row's label when the sender's id follows.


class BatchLog:
    def __init__(self, runner: "Runner", capacity: int, gap_ms: int) -> None:
        self._runner = runner
        self._gap_ms = gap_ms
        self.data = bytearray(capacity)
        self.size = self._end = 0
        self._named = array("i", [-1] * ROWS)  # The sender that each row last stood for.
        self._last_at = 0
        # At most one update is logged every `gap_ms`. These fields buffer the latest until then.
        self._counts = [0, 0, 0, 0]
        self._held = self._held_at = self._bits = self._opinions = 0
        self._written_at: "int | None" = None

    def full(self) -> bool:
        return self._end > self.size

    def begin(self, trial: int, due_at: int, now: int) -> None:
        self._last_at, self._written_at = due_at, None
        self._open(BEGIN, self._runner.protocol.bits(), now)
        self._put(trial)
        self._close()

    def mark(self, kind: int, now: int) -> None:
        self.flush(now)
        self._open(kind, self._runner.protocol.bits(), now)
        if kind >= COUNT:
            self._count()
        self._close()

    def update(self, counts: "list[int]", bits: int, now: int) -> None:
        mine = self._counts
        mine[0], mine[1] = counts[0], counts[1]
        mine[2], mine[3] = counts[2], counts[3]
        self._held += 1
        self._held_at, self._bits = now, bits
        self._opinions |= (
            1 << self._runner.protocol.opinion
        )  # Bit k is set if a buffered update gave opinion k.
        self.poll(now)

    def poll(self, now: int) -> None:
        if self._written_at is None or ticks_diff(now, self._written_at) >= self._gap_ms:
            self.flush(now)

    def flush(self, now: int) -> None:
        if not self._held:
            return
        bits = self._bits | (WAVERED if self._opinions & self._opinions - 1 else 0)
        if self._runner.protocol.extras:
            self._variables(self._runner.protocol.extras.values)
        self._open(UPDATE if self._held == 1 else UPDATES, bits, self._held_at)
        if self._held > 1:
            self._put(self._held)
        self._take(self._counts)
        self._close()
        self._held = self._opinions = 0
        self._written_at = now

    def _variables(self, values: "list[int]") -> None:
        self._byte(LOGGED << 3 | len(values))
        for at in range(len(values)):
            self._put(2 * values[at] if values[at] >= 0 else -2 * values[at] - 1)

    def _count(self) -> None:
        self._take(self._runner.shown)
        self._take(self._runner.read)
        for row in range(ROWS):
            self._count_link(row)
        self._byte(0)

    def _count_link(self, row: int) -> None:
        halves, at = self._runner.decoder.halves, 3 * row
        sender = self._runner.decoder.senders[row]
        if sender < 0:
            return
        self._name(row, sender)
        self._put(halves[at])
        self._put(halves[at + 1])
        self._put(halves[at + 2])
        halves[at] = halves[at + 1] = halves[at + 2] = 0

    def _name(self, row: int, sender: int) -> None:
        if self._named[row] == sender:
            self._put(row + 1)
        else:
            self._named[row] = sender
            self._put(row + 1 + NAMED)
            self._put(sender)

    def _take(self, counts: "list[int]") -> None:
        for at in range(4):
            self._put(counts[at])
            counts[at] = 0

    def _open(self, kind: int, bits: int, at: int) -> None:
        if bits > 7:
            self._byte(BEYOND << 3 | bits >> 3)
        self._byte(kind << 3 | bits & 7)
        after_ms = ticks_diff(at, self._last_at)
        self._put(max(0, after_ms))
        if after_ms > 0:
            self._last_at = at

    def _close(self) -> None:
        if self._end <= len(self.data):
            self.size = self._end

    def _put(self, number: int) -> None:
        """Append a number as unsigned LEB128."""
        while number > 0x7F:
            self._byte(number & 0x7F | 0x80)
            number >>= 7
        self._byte(number)

    def _byte(self, value: int) -> None:
        if self._end < len(self.data):
            self.data[self._end] = value
        if self._end <= len(self.data):
            self._end += 1
