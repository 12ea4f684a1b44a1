"""FITS images with another program's header, written in bounded memory."""

import math
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits

from facetflow.stages.core.formats.fits_header import BLOCK
from facetflow.stages.core.runtime.files import atomic_path


def write_image(path: Path, header: fits.Header, pieces: Iterable[np.ndarray]) -> None:
    """`pieces` are the float32 pixels in the file's order, such as strips of each plane. Zeros take no disk."""
    cards = header.tostring().encode("ascii")
    size = 4 * math.prod(header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"]))
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        file.write(cards)
        for piece in pieces:
            if piece.any():
                file.write(np.ascontiguousarray(piece, ">f4").data)
            else:
                file.seek(4 * piece.size, os.SEEK_CUR)
        if file.tell() != len(cards) + size:
            raise ValueError(f"the pixels of {path} do not fill its header's shape")
        file.truncate(len(cards) + size + -size % BLOCK)
