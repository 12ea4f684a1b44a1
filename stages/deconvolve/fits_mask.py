"""One mask file, for the workflow's check."""

from pathlib import Path

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.deconvolve.user_mask import read_user_mask


def read_fits_mask(path: Path, grid: ImageGrid) -> Mask:
    return read_user_mask([path], grid)
