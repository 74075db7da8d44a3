"""The calibrations that the points of a sweep share on one fleet, and the one slot of them all."""

from contextlib import suppress

from ssf_swarm.channel.calibration import Calibration
from ssf_swarm.channel.options import SAFE_SLOT_MS, SLOTS_MS
from ssf_swarm.errors import BoardError, InputError, Reason
from ssf_swarm.experiment.early import can_begin_early
from ssf_swarm.experiment.settings import Experiment
from ssf_swarm.fleet.base import Fleet
from ssf_swarm.fleet.board import Board
from ssf_swarm.progress import Progress
from ssf_swarm.records.header import load_header
from ssf_swarm.sweeps.folder import SweepFolder, SweepRun


class SharedCalibrations:
    """There is one for each repeat and set of radio options."""

    def __init__(self, folder: SweepFolder, fleet: Fleet, progress: Progress) -> None:
        self._folder = folder
        self._fleet = fleet
        self._progress = progress
        self._channels: dict[tuple[int, str], Calibration] = {}
        self.strangers: list[str] | None = None
        """Those that the last calibration heard. None before the first."""
        without_slot = [run for run in folder.runs.values() if not run.experiment.slot_ms]
        self._least_slot_ms = max(
            (_least_slot_ms(run.experiment) for run in without_slot), default=0
        )
        earlier = filter(None, (_slot_ms_so_far(folder, run) for run in without_slot))
        self._slot_ms = next((ms for ms in earlier if ms >= self._least_slot_ms), None)

    def with_the_slot(self, experiment: Experiment) -> Experiment:
        """Times grow with the slot, so the first that is chosen holds wherever none is set."""
        if self._slot_ms and not experiment.slot_ms:
            return experiment.model_copy(update={"slot_ms": self._slot_ms})
        return experiment

    def size(self) -> int:
        """As many boards as the largest waiting point needs, so that the points can share them."""
        return max(run.point.n or len(self._fleet.boards) for run in self._folder.waiting())

    def to_begin_early(self, run: SweepRun) -> Experiment | None:
        """The settings of this run's calibration, if it takes every board and may begin early."""
        takes_all = self.size() == len(self._fleet.boards)
        asked = self.with_the_slot(run.experiment)
        return asked if takes_all and can_begin_early(asked) else None

    def cover(self, run: SweepRun, boards: list[Board]) -> bool:
        known = self._channels.get(_key(run))
        return known is not None and all(board.id in known.boards for board in boards)

    def measure(self, run: SweepRun, boards: list[Board]) -> None:
        fleet = self._fleet
        asked = run.experiment
        with fleet.narrowed(boards):
            fleet.session.strangers = None
            channel = self.with_the_slot(asked).calibrate(fleet, self._progress)
            if not (asked.slot_ms or self._slot_ms):
                self._slot_ms = max(channel.options.slot_ms or 0, self._least_slot_ms)
                if self._slot_ms != channel.options.slot_ms:  # Another point needs a longer one.
                    channel = self.with_the_slot(asked).calibrate(fleet, self._progress)
            self.strangers = fleet.session.strangers or []
        self._channels = {key: it for key, it in self._channels.items() if key[0] == run.repeat}
        self._channels[_key(run)] = channel

    def of(self, run: SweepRun, boards: list[Board]) -> Calibration:
        """This run's calibration, for these boards only."""
        known = self._channels[_key(run)]
        if absent := [board for board in boards if board.id not in known.boards]:
            raise BoardError(
                absent[0].error or f"{absent[0]} missed the calibration.", Reason.NOT_CALIBRATED
            )
        return known.only([str(board.id) for board in boards])


def _key(run: SweepRun) -> tuple[int, str]:
    return run.repeat, run.experiment.node_options().model_dump_json()


def _least_slot_ms(asked: Experiment) -> int:
    return SAFE_SLOT_MS if asked.motors else next(filter(asked.fits_in, SLOTS_MS))


def _slot_ms_so_far(folder: SweepFolder, run: SweepRun) -> int | None:
    """The slot at which this run was made or begun, if it was."""
    if outcome := folder.finished.get(run.key):
        return outcome.slot_ms
    with suppress(InputError):
        return load_header(folder.of_run(run)).plan.calibration.options.slot_ms
    return None
