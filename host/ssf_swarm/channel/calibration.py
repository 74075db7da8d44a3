"""A measured channel: the boards' own counts, and the estimates that follow from them.

Arrays are by receiver, then sender. A radio cannot tell one symbol from another, so what it does to
a symbol depends only on which bits it flips. Unless noise was injected, the four rows of counts are
therefore pooled by `sent XOR read`, which gives the same precision from a quarter of the frames.
"""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.stats import beta

from ssf_swarm.errors import InputError
from ssf_swarm.files.output import write_text
from ssf_swarm.files.schema import Array, Stored, read_json, validated
from ssf_swarm.theory.noise import Floats

from .options import NodeOptions

FILE = "calibration.json"
BoardId = Annotated[str, Field(pattern=r"^[0-9a-f]{6}$")]
Over = Literal["link", "board", "swarm"]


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

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        n = len(self.boards)
        shapes = (self.counts.shape, self.whole.shape, self.offered.shape)
        if shapes != ((n, n, 4, 4), (n, n), (n, n)):
            raise ValueError(f"the counts are not those of {n} boards")
        return self

    @property
    def moving(self) -> bool:
        return self.options.motors is not None

    @property
    def samples(self) -> Floats:
        return np.asarray(self.counts.sum(axis=(2, 3)), dtype=float)

    @property
    def heard(self) -> Floats:
        """The share of each sender's frames that gave a sample."""
        return self._by_link(self.samples) / np.maximum(1, self._by_link(self.offered)).clip(
            self._by_link(self.samples)
        )

    def noise(self, over: Over = "swarm", d: int = 4) -> Floats:
        """N for each link, for each receiving board, or pooled. With d = 2, of the value bit."""
        return self._matrices(self._evidence(over, d))

    def interval(self, over: Over = "swarm", d: int = 4) -> tuple[Floats, Floats]:
        """The 95% Clopper-Pearson interval of each entry of `noise`."""
        hits = self._unfold(self._evidence(over, d))
        misses = hits.sum(axis=-1, keepdims=True) - hits
        low, high = beta.ppf(0.025, hits, misses + 1), beta.ppf(0.975, hits + 1, misses)
        return np.nan_to_num(low, nan=0.0), np.nan_to_num(high, nan=1.0)

    def plausible(self, count: int, d: int, rng: np.random.Generator) -> Floats:
        """Channels that could have given these counts, by the Bayesian bootstrap.

        Indexed by channel, receiver, sender, sent and read; a row sums to the share heard.
        """
        evidence = self._evidence("link", d)
        matrices = self._matrices(rng.standard_gamma(evidence, (count, *evidence.shape)))
        shape = (count, *self.offered.shape)
        hits = rng.standard_gamma(self.heard * self.offered, shape)
        misses = rng.standard_gamma((1 - self.heard) * self.offered, shape)
        return np.asarray(matrices * (hits / np.maximum(hits + misses, 1e-300))[..., None, None])

    def only(self, boards: list[str]) -> "Calibration":
        pairs = np.ix_(*[[self.boards.index(board) for board in boards]] * 2)
        arrays = {name: getattr(self, name)[pairs] for name in ("counts", "whole", "offered")}
        return self.model_copy(update={"boards": boards, **arrays})

    def plus(self, later: "Calibration") -> "Calibration":
        """Both measurements, of the boards that were still there for the later one."""
        ours = self.only(later.boards)
        names = ("seconds", "counts", "whole", "offered")
        sums = {name: getattr(ours, name) + getattr(later, name) for name in names}
        frames = ours.seconds / ours.frame_s + later.seconds / later.frame_s
        return later.model_copy(update=sums | {"frame_s": sums["seconds"] / frames})

    def summary(self) -> dict[str, Any]:
        """The pooled estimates, and under `boards` those of each board, by id."""
        own, (low, high) = self.noise("board"), self.interval("board")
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
            "seconds": self.seconds,
            "boards": boards,
        }

    def save(self, folder: str | Path) -> None:
        write_text(Path(folder, FILE), self.model_dump_json())

    def _by_link(self, counts: Floats) -> Floats:
        """Moving robots have no links of their own: each link gets the mean of all."""
        if not self.moving:
            return counts
        n = len(self.boards)
        others = (1 - np.eye(n)).reshape(n, n, *[1] * (counts.ndim - 2))
        return np.asarray(others * counts.sum(axis=(0, 1)) / max(1, n * (n - 1)))

    def _evidence(self, over: Over, d: int) -> Floats:
        """Counts in rows that are estimated apart: one pooled row, or one for each symbol sent."""
        counts = self._by_link(self.counts.astype(float))
        counts = counts.sum(axis={"link": (), "board": (1,), "swarm": (0, 1)}[over])
        if d == 2:
            counts = counts.reshape(*counts.shape[:-2], 2, 2, 2, 2).sum(axis=(-4, -2))
        if self.options.inject is not None:
            return counts
        sent, flips = np.indices((d, d))
        return np.asarray(counts[..., sent, sent ^ flips].sum(axis=-2, keepdims=True))

    @staticmethod
    def _unfold(evidence: Floats) -> Floats:
        sent, read = np.indices((evidence.shape[-1],) * 2)
        return evidence if evidence.shape[-2] > 1 else evidence[..., 0, sent ^ read]

    def _matrices(self, evidence: Floats) -> Floats:
        counts = self._unfold(evidence)
        totals = counts.sum(axis=-1, keepdims=True)
        return np.where(totals > 0, counts / np.maximum(totals, 1e-300), np.eye(counts.shape[-1]))


def load_calibration(folder: str | Path) -> Calibration:
    """The calibration that `ssf calibrate` or an earlier run wrote."""
    path = Path(folder) if Path(folder).is_file() else Path(folder, FILE)
    if not path.exists():
        raise InputError(f"{folder} holds no {FILE}. Make one with `ssf calibrate --out {folder}`.")
    return validated(Calibration, read_json(path), path)
