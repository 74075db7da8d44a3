"""The status byte of a board's advertisement. See protocol_spec/air.md."""

from ssf_node import advert, modes


class StatusByte(int):
    @property
    def mode(self) -> int:
        return self >> advert.MODE_SHIFT & 3

    @property
    def active(self) -> bool:
        return self.mode != modes.IDLE

    @property
    def timed(self) -> bool:
        return bool(self & advert.TIMED)

    @property
    def runs_alone(self) -> bool:
        """Whether the board runs on no host's schedule, as it does after a reboot."""
        return self.mode == modes.RUNNING and not self.timed

    @property
    def connectable(self) -> bool:
        """Whether the board accepts a connection now.

        During a run that has a duration, early 0.1.0 firmware does not, nor does a board with
        `connectable = false`.
        """
        return not self.timed or bool(self & advert.OPEN)
