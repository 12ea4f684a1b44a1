"""Masks that are cubes themselves. Each plane of the image takes the mask's planes at its own frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.parsing.identify import FileKind, identify
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_WANTED = "a FITS mask"


@dataclass(frozen=True)
class MaskCube:
    path: Path
    axis: int  # of frequency, in the array
    frequencies: np.ndarray  # (plane,) Hz
    frame: str

    @classmethod
    def read(cls, path: Path) -> "MaskCube | None":
        """None for regions, and for an image at one frequency."""
        if identify(path) != FileKind.FITS_IMAGE and path.suffixes[-2:] != [".fits", ".gz"]:
            return None
        from astropy.wcs import WCS

        from facetflow.stages.core.sky.fits_sky import open_image

        with open_image(path, _WANTED) as (header, data):
            wcs = WCS(header)
            wcs.wcs.set()
            if not 0 <= wcs.wcs.spec < data.ndim or data.shape[axis := data.ndim - 1 - wcs.wcs.spec] == 1:
                return None
            spectral = wcs.sub([wcs.wcs.spec + 1])
            if not spectral.wcs.ctype[0].startswith("FREQ"):
                try:
                    spectral.wcs.sptr("FREQ-???")
                except ValueError:
                    raise InputError(
                        f"The mask {path} has an axis {wcs.wcs.ctype[wcs.wcs.spec]}, which cannot be turned into "
                        "frequency. Add RESTFRQ to its header."
                    ) from None
            return cls(path, axis, spectral.wcs_pix2world(np.arange(data.shape[axis]), 0)[0], wcs.wcs.specsys)

    def planes_between(self, low: float, high: float) -> np.ndarray:
        """Those centred there or, in a coarser mask, the one that covers the middle. None beyond the mask's range."""
        if len(inside := np.flatnonzero((low <= self.frequencies) & (self.frequencies < high))):
            return inside
        offsets = np.abs(self.frequencies - (low + high) / 2)
        return np.flatnonzero(offsets <= np.abs(np.gradient(self.frequencies)) / 2)

    def write_planes(self, planes: np.ndarray, path: Path) -> Path:
        from astropy.io import fits

        from facetflow.stages.core.sky.fits_sky import open_image

        with open_image(self.path, _WANTED) as (header, data):
            lit = np.abs(data[(slice(None),) * self.axis + (planes,)].astype(np.float32)) > 0
            image = fits.PrimaryHDU(lit.any(self.axis, keepdims=True).astype(np.uint8), header)
        for key in ("BSCALE", "BZERO", "BLANK"):
            image.header.remove(key, ignore_missing=True)
        image.writeto(path, output_verify="ignore")
        return path


def check_mask_cubes(paths: Sequence[str], edges: Sequence[Sequence[float]], frame: str) -> None:
    for cube in filter(None, map(MaskCube.read, map(Path, paths))):
        if not any(len(cube.planes_between(*plane)) for plane in edges):
            raise InputError(
                f"The mask {cube.path} runs from {cube.frequencies.min() / 1e6:.9g} to "
                f"{cube.frequencies.max() / 1e6:.9g} MHz, and the cube from {edges[0][0] / 1e6:.9g} to "
                f"{edges[-1][1] / 1e6:.9g} MHz. Give a mask of these frequencies, or one with a single plane."
            )
        if cube.frame and cube.frame != frame:
            log.warn(f"The mask {cube.path} is in the frame {cube.frame}, and the data in {frame}. It is not shifted.")


class PlaneMasks:
    def __init__(self, options: DeconvolveOptions, grid: ImageGrid) -> None:
        self._options, self._grid = options, grid
        self._cubes = {name: cube for name in options.mask_files if (cube := MaskCube.read(Path(name)))}

    def options_for(self, low: float, high: float, folder: Path) -> DeconvolveOptions | None:
        """With that plane's masks, which are written in `folder`. None if they allow no pixel to be cleaned."""
        options = self._options
        if not self._cubes:
            return options
        files = [name for name in options.mask_files if name not in self._cubes]
        for number, cube in enumerate(self._cubes.values()):
            if len(planes := cube.planes_between(low, high)):
                path = cube.write_planes(planes, folder / f"mask{number}.fits")
                files += [str(path)] * self._touches_image(path)
        if not files and (options.mask_as_limit or not options.masks_automatically):
            return None
        masks = (*["auto"] * options.masks_automatically, *files)
        return replace(options, mask=masks if masks[1:] else masks[0])

    def _touches_image(self, path: Path) -> bool:
        from facetflow.stages.deconvolve.public import read_user_mask
        from facetflow.workflow.slices.calling import own_record

        with own_record("", {}):  # most planes of a line's mask are empty, which needs no warning
            return bool(len(read_user_mask([path], self._grid, may_be_empty=True).runs))
