"""One minor cycle in several jobs, with the result of a single one.

Every job finds the same windows. A shard fits the islands of one strip of the image, and again the few brighter windows
elsewhere whose changes those are told of. The last job fits whatever it was not given.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from facetflow.stages.core.products.island_fits import PlaneFits
from facetflow.stages.core.version import VERSION


@dataclass
class Sharing:
    shard: tuple[int, int] | None = None  # its number, and how many there are; None in the last or only job
    given: list[PlaneFits] = field(default_factory=list)  # and not yet used
    made: list[PlaneFits] = field(default_factory=list)

    def take(self, digest: str) -> list[PlaneFits]:
        taken = [fits for fits in self.given if fits.digest == digest]
        self.given = [fits for fits in self.given if fits.digest != digest]
        return taken

    def own_windows(self, islands: np.ndarray, y: np.ndarray, costs: Sequence[float]) -> np.ndarray:
        """(window,) bool. Shards get whole islands, of about equal cost in all."""
        shard, shards = self.shard or (0, 1)
        _, first, island = np.unique(islands, return_index=True, return_inverse=True)
        order = np.argsort(y[first], kind="stable")
        cost = np.bincount(island, costs)[order]
        owners = ((np.cumsum(cost) - cost / 2) / cost.sum() * shards).astype(int)
        return np.isin(island, order[owners == shard])


def with_speakers(wanted: np.ndarray, speakers: Sequence[Sequence[int]]) -> list[int]:
    """The `wanted` windows and all that they depend on, in order. A window's speakers come before it."""
    needed = wanted.tolist()
    for number in reversed(range(len(needed))):
        for speaker in speakers[number] if needed[number] else ():
            needed[speaker] = True
    return np.flatnonzero(needed).tolist()


def digest_of(settings: object, *arrays: np.ndarray) -> str:
    digest = hashlib.sha256(repr((VERSION, settings)).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()
