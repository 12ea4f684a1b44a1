"""FITS images of any size, written and read in strips."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.fits_header import BLOCK, CARD, Header
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.bulk import Stored
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path

_PIXEL = np.dtype(">f4")


@dataclass(frozen=True)
class FitsWriter:
    """Any number of threads may write at once. Pixels that are never written are 0, and take no disk."""

    path: Path
    header: Header
    descriptor: int
    start: int
    plane: int = 0  # of a cube: the one that is written

    def write(self, strip: Box, pixels: np.ndarray, absent: float = np.nan) -> None:
        """`pixels` is (stokes, y, x) over the image's full width. A plane that only pads the axis gets `absent`."""
        grid, stokes = self.header.grid, self.header.stokes
        for index, letter in enumerate(self.header.planes):
            plane = pixels[stokes.index(letter)] if letter in stokes else np.full(strip.shape, absent)
            row = (index * self.header.channels + self.plane) * grid.height + strip.y0
            offset = self.start + row * grid.width * _PIXEL.itemsize
            self.put(np.ascontiguousarray(plane, _PIXEL).data.cast("B"), offset)

    def append(self, extension: bytes) -> None:
        self.put(extension, os.fstat(self.descriptor).st_size)

    def put(self, data: bytes | memoryview, offset: int) -> None:
        try:
            while len(data):
                written = os.pwrite(self.descriptor, data, offset)
                data, offset = data[written:], offset + written
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None


@contextmanager
def create_fits(path: Path, header: Header) -> Iterator[FitsWriter]:
    """The file takes its name only when the block ends without an error."""
    cards = header.encode()
    size = len(header.planes) * header.channels * header.grid.height * header.grid.width * _PIXEL.itemsize
    with atomic_path(path) as temporary, temporary.open("wb", buffering=0) as file:
        writer = FitsWriter(path, header, file.fileno(), len(cards))
        writer.put(cards, 0)
        writer.put(b"\0", len(cards) + size + -size % BLOCK - 1)
        yield writer


def open_fits(path: Path) -> tuple[dict[str, str], Stored]:
    """The keywords, as text, and the pixels (stokes, y, x) of an image made by `create_fits`. Not for other files."""
    keywords, pixels = open_cube(path)
    if pixels.shape[1] > 1:
        raise InputError(f"{path} is a cube of {pixels.shape[1]} planes, but one image is needed.")
    return keywords, replace(pixels, shape=(pixels.shape[0], *pixels.shape[2:]))


def open_cube(path: Path) -> tuple[dict[str, str], Stored]:
    """Likewise, with the pixels as (stokes, plane, y, x)."""
    keywords = {}
    with path.open("rb") as file:
        while (card := file.read(CARD).decode("ascii", "replace")) and card.rstrip() != "END":
            if card.startswith(("COMMENT ", "HISTORY ")):
                continue
            if card[8:10] != "= ":
                break
            text = card[10:].strip().removeprefix("'").removesuffix("'")
            keywords[card[:8].strip()] = text.replace("''", "'").rstrip()
        start, status = file.tell() + -file.tell() % BLOCK, os.fstat(file.fileno())
    shape = tuple(int(size) if (size := keywords.get(f"NAXIS{axis}", "")).isdigit() else 0 for axis in (4, 3, 2, 1))
    ours = card.rstrip() == "END" and keywords.get("BITPIX") == "-32" and all(shape)
    if not ours or status.st_size < start + np.prod(shape) * _PIXEL.itemsize:
        raise InputError(f"{path} is damaged, or was changed by another program. Delete it and run again.")
    return keywords, Stored(path, status.st_ino, start, shape, _PIXEL)
