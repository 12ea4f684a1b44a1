"""One pass over a run's data, for all tiles and bands, in which every block comes from the disk once.

Not all tiles fit in memory together, so the data are gone through several times. To keep that off the disk, they are
taken in instalments that the system's cache can hold within the stage's memory. Every tile and band sees one
instalment before the next is read. Until its last instalment, a band's images are summed in a scratch file.
"""

import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from facetflow.stages.core.gridding.data.dataset import BlockKey
from facetflow.stages.core.gridding.data.reading import Reader
from facetflow.stages.core.gridding.imaging import Imager, Result
from facetflow.stages.core.gridding.plan.tiles import Group, Tile


def image_bands(
    imager: Imager,
    reader: Reader,
    groups: Sequence[Group[Tile]],
    scratch: Path,
    finish: Callable[[int, Tile, str, np.ndarray], Result],
) -> Iterator[Result]:
    """The threads give `finish` each band of `reader`, tile, product and whole image. `scratch` is a folder."""
    steps = list(_steps(imager, reader, groups)) if groups else []
    steps_left, done = Counter(band for _, band in steps), 0.0

    def if_whole(band: int, tile: Tile, product: str, image: np.ndarray) -> list[Result]:
        if steps_left[band] or band in partial_images.bands:
            partial_images.add(band, tile, product, image, keep=steps_left[band] > 0)
        return [] if steps_left[band] else [finish(band, tile, product, image)]

    with _PartialImages(scratch) as partial_images:
        for keys, band in steps:
            share = reader.samples(keys, band) / max(1, reader.samples(reader.keys))
            chunks = partial(reader.chunks, keys, band, imager.chunk_samples(groups, share))
            steps_left[band] -= 1
            yield from chain.from_iterable(imager.images(chunks, groups, partial(if_whole, band), share, done))
            done += share


def _steps(imager: Imager, reader: Reader, groups: Sequence[Group[Tile]]) -> Iterator[tuple[list[BlockKey], int]]:
    samples = max(1, reader.samples(reader.keys))
    for keys in reader.clusters():
        visits = sum(len(imager.batches(groups, reader.samples(keys, band) / samples)) for band in reader.bands(keys))
        for instalment in reader.instalments(keys, imager.cache_bytes(groups)) if visits > 1 else [keys]:
            yield from ((instalment, band) for band in reader.bands(instalment))


class _PartialImages(ExitStack):
    """The file has no name, so that it goes however the stage ends."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.bands: set[int] = set()
        self._folder, self._lock = folder, threading.Lock()
        self._offsets: dict[tuple[int, Tile, str], int] = {}
        self._descriptor, self._size = -1, 0

    def add(self, band: int, tile: Tile, product: str, pixels: np.ndarray, keep: bool) -> None:
        """Adds the earlier sum to the image, and stores the result if more is to come."""
        with self._lock:
            if self._descriptor < 0:
                file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._descriptor = self.enter_context(file).fileno()
            if is_first := (band, tile, product) not in self._offsets:
                self._offsets[band, tile, product], self._size = self._size, self._size + pixels.nbytes
                self.bands.add(band)
            offset = self._offsets[band, tile, product]
        if not is_first:
            pixels += np.frombuffer(os.pread(self._descriptor, pixels.nbytes, offset), np.float32).reshape(pixels.shape)
        left = pixels.data.cast("B") if keep else memoryview(b"")
        while left:
            written = os.pwrite(self._descriptor, left, offset)
            left, offset = left[written:], offset + written
