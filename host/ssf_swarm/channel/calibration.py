"""The result of a calibration: the boards' counts, and the estimates that follow from them.

Arrays are indexed by receiver, then sender. A link's noise matrix N follows from how many of its
frames lacked a half (see `erasures.py`), and from `own`, the noise that the receiver itself adds.

Without `own`, N is estimated from the symbols sent and read. A radio treats all symbols alike, so
unless noise was injected, the four rows of N are then pooled by `sent XOR read`.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import betaincinv

from ssf_swarm import allowances
from ssf_swarm.arguments import plain_numbers
from ssf_swarm.config.files import FileKind, InputFile
from ssf_swarm.errors import InputError
from ssf_swarm.files.output import write_text
from ssf_swarm.files.schema import MAX_STORED_BYTES, Array, Stored, read_json, validated
from ssf_swarm.files.text import command
from ssf_swarm.theory.noise import Floats

from . import erasures
from .options import NodeOptions

FILE = "calibration.json"
BoardId = Annotated[str, Field(pattern=r"^[0-9a-f]{6}$")]
Over = Literal["link", "board", "swarm"]

_BY_LINK = ("counts", "whole", "offered", "unchecked", "scatter")
_SUMMED: dict[Over, tuple[int, ...]] = {"link": (), "board": (1,), "swarm": (0, 1)}


class Calibration(Stored):
    format: int = 1
    kind: str
    """The kind of boards measured: `virtual`, `micropython` or `hardware`."""
    boards: list[BoardId]
    options: NodeOptions
    seconds: float = Field(gt=0, allow_inf_nan=False)
    frame_s: float = Field(gt=0, allow_inf_nan=False)
    counts: Array
    """By receiver, sender, symbol sent and symbol read."""
    whole: Array
    """Frames of which every half arrived."""
    offered: Array
    """Frames sent while the receiver was counting."""
    unchecked: Array | None = None
    """Samples taken in trials. Their sent symbol is unknown, so `counts` leaves them out."""
    own: Array | None = None
    """Each receiver's own noise matrix: the injected one, or how it was found to misread."""
    scatter: Array | None = None
    """Overdispersion: the variance of a link's delivery rate p between periods of `scatter_s`
    seconds, divided by p(1 − p). For moving robots it is the variance at one moment, and
    `scatter_s` is their mixing time.
    """
    scatter_s: float = Field(default=1, gt=0, allow_inf_nan=False)
    shared: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """The size of losses that hit all of a sender's receivers together. The sender's mean delivery
    rate over k packets has the relative variance `shared` / k. None if it could not be measured.
    """
    tuning: str | None = None
    """In words, why and how calibration changed the radio settings. None if it did not."""
    names: dict[BoardId, str] = Field(default_factory=dict)
    """Board names by id, for the boards that have a name."""
    of_larger_swarm: bool = False
    """Whether more boards than these were sending, so that more packets collided."""

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n = len(self.boards)
        shapes = dict.fromkeys(_BY_LINK, (n, n)) | {"counts": (n, n, 4, 4), "own": (n, 4, 4)}
        if any(array.shape != shapes[name] for name, array in self._arrays(*shapes).items()):
            raise ValueError(f"the counts are not those of {n} boards")
        return self

    @property
    def moving(self) -> bool:
        return self.options.motors is not None

    @property
    def samples(self) -> Floats:
        checked = np.asarray(self.counts.sum(axis=(2, 3)), dtype=float)
        return checked if self.unchecked is None else checked + self.unchecked

    @property
    def half(self) -> Floats:
        """Frames of which one half arrived."""
        return np.asarray((self.samples - self.whole).clip(0))

    @property
    def own_noise(self) -> Floats:
        injected = np.array([self.options.injected] * len(self.boards))
        return injected if self.own is None else self.own

    def packets(self) -> tuple[Floats, Floats]:
        return erasures.packets(self.whole, self.half, self.offered, self.options.slots_per_frame)

    @property
    def delivery(self) -> Floats:
        """The share of each link's packets that arrived, counting one packet a slot."""
        arrived, sent = self.packets()
        return np.asarray(arrived / np.maximum(sent, 1))

    @property
    def loss(self) -> float:
        """The share of all links' packets that did not arrive."""
        arrived, sent = self.packets()
        return float(1 - arrived.sum() / max(1, sent.sum()))

    @property
    def heard(self) -> Floats:
        """The share of each sender's frames that gave a sample."""
        return self._by_link(self.samples) / np.maximum(1, self._by_link(self.offered)).clip(
            self._by_link(self.samples)
        )

    @plain_numbers
    def noise(self, over: Over = "swarm", d: int = 4) -> Floats:
        """N for each link, for each receiving board, or pooled. With d = 2, of the value bit."""
        return self._matrices(self._evidence(over, d))

    def reads(self, d: int) -> Floats:
        """The chance that a frame gives each sample, by receiver, sender, symbol sent and read."""
        return np.asarray(self.noise("link", d) * self.heard[..., None, None])

    @plain_numbers
    def interval(self, over: Over = "swarm", d: int = 4) -> tuple[Floats, Floats]:
        """The 95% Clopper-Pearson interval of each entry of `noise`."""
        hits = self._unfold(self._evidence(over, d))
        misses = hits.sum(axis=-1, keepdims=True) - hits
        low = betaincinv(hits, misses + 1, 0.025)
        high = betaincinv(hits + 1, misses, 0.975)
        return np.where(hits > 0, low, 0.0), np.where(misses > 0, high, 1.0)

    def plausible(
        self, count: int, d: int, rng: np.random.Generator, window_s: float | None = None
    ) -> Floats:
        """Draw `count` channels that the next trial could have, by the Bayesian bootstrap.

        Indexed by channel, receiver, sender, symbol sent and read; a row sums to the share heard.
        For moving robots, a longer `window_s` brings each link closer to the mean of all links.
        """
        if self.own is not None:
            whole, half = self._plausible_halves(count, rng, window_s)
            return erasures.reads(whole, half, self.own[:, None], d)
        evidence = self._evidence("link", d)
        matrices = self._matrices(rng.standard_gamma(evidence, (count, *evidence.shape)))
        shape = (count, *self.offered.shape)
        hits = rng.standard_gamma(self.heard * self.offered, shape)
        misses = rng.standard_gamma((1 - self.heard) * self.offered, shape)
        matrices *= (hits / np.maximum(hits + misses, 1e-300))[..., None, None]
        return matrices

    @property
    def shared_loss_variance(self) -> float:
        """The relative variance of a sender's influence in one frame, at all receivers together.

        Under the split code, influence is about the delivery rate to the power 1.5: a symbol is
        intact only if two packets arrive, and half of the frames that lack one are misread.
        """
        return (self.shared or 0) * (1.5**2 / 2 if self.options.code == "split" else 1)

    swing = shared_loss_variance
    """Its name in version 0.2.0."""

    @property
    def shared_misreads(self) -> float:
        """The variance of the chance that all receivers misread a sender's bit in one frame.

        Under the split code a lost bit is guessed by those that hear the frame's other half, and
        half of the guesses are wrong.
        """
        return (self.shared or 0) * (1 - self.loss) / 4 if self.options.code == "split" else 0

    def only(self, boards: list[str]) -> "Calibration":
        kept = [self.boards.index(board) for board in boards]
        pairs = np.ix_(kept, kept)
        arrays = {name: array[pairs] for name, array in self._arrays(*_BY_LINK).items()}
        arrays |= {name: array[kept] for name, array in self._arrays("own").items()}
        fewer = self.of_larger_swarm or len(boards) < len(self.boards)
        return self.model_copy(update={"boards": boards, "of_larger_swarm": fewer, **arrays})

    def renewed(self, later: "Calibration") -> "Calibration":
        """A copy of `later`, with this calibration's counts for the boards that `later` lacks."""
        at = [self.boards.index(board) for board in later.boards]
        arrays = {name: array.astype(float) for name, array in self._arrays(*_BY_LINK).items()}
        arrays["own"] = self.own_noise.copy()
        for name, array in arrays.items():
            new = getattr(later, name)
            array[at if name == "own" else np.ix_(at, at)] = 0 if new is None else new
        absent = {name: None for name in _BY_LINK if name not in arrays}
        return later.model_copy(update={"boards": self.boards, **absent, **arrays})

    def plus(self, later: "Calibration") -> "Calibration":
        """The sum of two measurements, for the boards that took part in the later one."""
        ours = self.only(later.boards)
        names = ("seconds", "counts", "whole", "offered")
        sums = {name: getattr(ours, name) + getattr(later, name) for name in names}
        frames = ours.seconds / ours.frame_s + later.seconds / later.frame_s
        return later.model_copy(update=sums | {"frame_s": sums["seconds"] / frames})

    def summary(self) -> dict[str, Any]:
        """The pooled estimates, and under `boards` those of each board, by id."""
        own = self.noise("board")
        (low, high) = self.interval("board")
        rates = self.heard / self.frame_s
        boards = {
            board: {
                "N": own[i].tolist(),
                "N_interval": [low[i].tolist(), high[i].tolist()],
                "samples": int(self.samples[i].sum()),
                "link_rates": {id: rates[i, j] for j, id in enumerate(self.boards) if j != i},
            }
            for i, board in enumerate(self.boards)
        }
        return {
            "kind": self.kind,
            "N": self.noise().tolist(),
            "N_interval": [bound.tolist() for bound in self.interval()],
            "injected": self.options.inject is not None,
            "code": self.options.code,
            "slot_ms": self.options.slot_ms,
            "scan_interval_ms": self.options.radio[0],
            "scan_window_ms": self.options.radio[1],
            "connectable": bool(self.options.radio[2]),
            "tuning": self.tuning,
            "shared": self.shared,
            "seconds": self.seconds,
            "boards": boards,
        }

    def save(self, folder: str | Path) -> None:
        write_text(Path(folder, FILE), self.model_dump_json())

    def _arrays(self, *names: str) -> dict[str, Floats]:
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    def _plausible_halves(
        self, count: int, rng: np.random.Generator, window_s: float | None
    ) -> tuple[Floats, Floats]:
        """Dirichlet draws of each link's chance of a whole frame, and of a half frame."""
        offered = np.maximum(self.offered, self.samples)
        outcomes = np.stack([self.whole, self.half, offered - self.samples], axis=2)
        outcomes = self._by_link(outcomes)
        frames = self._by_link(offered).clip(1e-9)
        scatter = 0.0 if self.scatter is None else self.scatter
        # Scatter enters twice: in the error of the measured mean, and in the next trial's links.
        variance = 1 / frames + scatter * self.scatter_s / max(self.seconds, self.scatter_s)
        if self.moving:
            variance /= len(self.boards)
            scatter = (
                scatter * self.scatter_s / (self.scatter_s + (window_s or 0) / allowances.MIXING)
            )
        weights = outcomes / (frames * (variance + scatter))[..., None]
        drawn = rng.standard_gamma(weights, (count, *weights.shape))
        total = np.maximum(drawn[..., 0] + drawn[..., 1] + drawn[..., 2], 1e-300)
        return drawn[..., 0] / total, drawn[..., 1] / total

    def _by_link(self, counts: Floats) -> Floats:
        """The counts unchanged, or for moving robots, the mean over all links in every link."""
        if not self.moving:
            return counts
        n = len(self.boards)
        others = (1 - np.eye(n)).reshape(n, n, *[1] * (counts.ndim - 2))
        return np.asarray(others * counts.sum(axis=(0, 1)) / max(1, n * (n - 1)))

    def _evidence(self, over: Over, d: int) -> Floats:
        """The counts behind N: a row for each symbol sent, or one row by `sent XOR read`."""
        if self.own is not None:
            whole = self._by_link(self.whole.astype(float))
            half = self._by_link(self.half)
            return erasures.reads(whole, half, self.own[:, None], d).sum(axis=_SUMMED[over])
        counts = self._by_link(self.counts.astype(float)).sum(axis=_SUMMED[over])
        if d == 2:
            counts = counts.reshape(*counts.shape[:-2], 2, 2, 2, 2).sum(axis=(-4, -2))
        if self.options.inject is not None:
            return counts
        sent, flips = np.indices((d, d))
        return np.asarray(counts[..., sent, sent ^ flips].sum(axis=-2, keepdims=True))

    @staticmethod
    def _unfold(evidence: Floats) -> Floats:
        """Expand a single row, indexed by `sent XOR read`, to a square matrix."""
        sent, read = np.indices((evidence.shape[-1],) * 2)
        return evidence if evidence.shape[-2] > 1 else evidence[..., 0, :].take(sent ^ read, -1)

    def _matrices(self, evidence: Floats) -> Floats:
        """Normalise counts to noise matrices. A row with no counts is taken as noiseless."""
        totals = evidence.sum(axis=-1, keepdims=True)
        unchanged = np.eye(*evidence.shape[-2:])
        return self._unfold(np.where(totals > 0, evidence / totals.clip(1e-300), unchanged))


def load_calibration(folder: str | Path) -> Calibration:
    """The calibration that `ssf calibrate` or an earlier run wrote."""
    path = _path_in(folder)
    return validated(Calibration, read_json(path), path)


def _path_in(folder: str | Path) -> Path:
    path = Path(folder) if Path(folder).is_file() else Path(folder, FILE)
    if not path.exists():
        raise InputError(
            f"{folder} holds no {FILE}. Make one with `{command('calibrate', '--out', folder)}`."
        )
    return path


CALIBRATION_FILE = FileKind(lambda folder: InputFile.of_data(_path_in(folder), MAX_STORED_BYTES))
