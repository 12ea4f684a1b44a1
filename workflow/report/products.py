"""Finds what a run has made so far."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from facetflow.stages.core.formats.fits_image import open_cube
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT, Box, Direction, ImageGrid
from facetflow.stages.core.products.base import open_hdf5
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, Psfs
from facetflow.stages.core.products.visibilities import Observation, Visibilities
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.restore.public import INTERVALS
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.report.overview import Picture

Found = TypeVar("Found")
_MOST_SETS = 8
_MOST_BLOCKS = 64
_UV_POINTS = 120_000


class Products:
    """A file that is missing is passed over; one that is damaged is passed over and listed in `problems`.

    Of a run in slices, the images are those of one `plane` or `interval`.
    """

    def __init__(self, files: Layout, finished: bool, plane: int | None = None, interval: int | None = None) -> None:
        self.files, self.finished, self._plane = files, finished, plane or 0
        self._results = files.root if interval is None else files.root / INTERVALS / str(interval)
        self._title = "".join(
            f" of {noun} {k}" for noun, k in (("plane", plane), ("interval", interval)) if k is not None
        )
        self._imaged = files if plane is None and interval is None else files.slice(plane or interval or 0)
        self.problems: list[str] = []
        self.facets = self._read(Facets.read, files.facets)
        read_cube = partial(Cube.read, without=["margins"])
        cubes = [(cycle, self._read(read_cube, folder / files.cube(0).name)) for cycle, folder in self._imaged.cycles()]
        self.cubes = [(cycle, cube) for cycle, cube in cubes if cube]
        paths = sorted(files.visibilities(0).parent.glob("[0-9]*.h5"), key=lambda path: (len(path.name), path.name))
        sets = [self._read(Visibilities.read, path) for path in _some(paths, _MOST_SETS)]
        self.sets = [found for found in sets if found and found.blocks]

    def _read(self, reader: Callable[[Path], Found], path: Path) -> Found | None:
        try:
            return reader(path) if path.exists() else None
        except InputError as error:
            self.problems.append(str(error))
            return None

    @property
    def observation(self) -> Observation | None:
        return self.sets[0].observation if self.sets else None

    def pictures(self) -> tuple[Picture | None, Picture | None]:
        """The sky and the residual. An unfinished run's come from its cubes, as images/ may be an earlier run's."""
        if self.finished:
            sky = self._delivered("restored.app", "Restored image") or self._delivered("dirty.app", "Dirty image")
            return sky, self._delivered("residual.app", "Residual")
        if not self.cubes:
            return None, None
        cycle, last = self.cubes[-1]
        dirty = _cube_picture(self.cubes[0][1], "Dirty image") if self.cubes[0][0] == 0 else None
        return dirty, _cube_picture(last, f"Residual of cycle {cycle}") if cycle else None

    def components(self) -> np.ndarray | None:
        """(2, component): x and y in the delivered model. None if the run has delivered none."""
        return self._read(_positions, self._results / "model.h5") if self.finished else None

    def psfs(self) -> list[Psfs]:
        paths = sorted(self._imaged.psfs(1, "").parent.glob("[0-9]*.h5"))
        return [found for path in _some(paths, _MOST_SETS) if (found := self._read(Psfs.read, path))]

    def uv_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """(point, 2) u and v in wavelengths of a seeded sample of the data, and whether each is unflagged."""
        blocks = _some([(found, block) for found in self.sets for block in found.blocks], _MOST_BLOCKS)
        all_rows = sum(block.uvw.shape[0] for _, block in blocks)
        rng, points, usable = np.random.default_rng(0), [np.zeros((0, 2))], [np.zeros(0, bool)]
        for found, block in blocks:
            frequencies, count = found.observation.windows[block.window].frequencies, block.uvw.shape[0]
            rows = np.sort(rng.integers(count, size=_UV_POINTS * count // all_rows))
            channels = rng.integers(len(frequencies), size=len(rows))
            points.append(block.uvw[rows, :2] * frequencies[channels, None] / SPEED_OF_LIGHT)
            usable.append(np.ones(len(rows), bool) if block.weight is None else block.weight[rows, channels] > 0)
        return np.concatenate(points), np.concatenate(usable)

    def _delivered(self, name: str, title: str) -> Picture | None:
        if not (found := self._read(open_cube, self._results / "images" / f"{name}.fits")):
            return None
        keywords, pixels = found
        ra, dec, cell = (math.radians(float(keywords[key])) for key in ("CRVAL1", "CRVAL2", "CDELT2"))
        frame = {"FK5": "J2000", "FK4": "B1950"}.get(keywords["RADESYS"], "ICRS")
        grid = ImageGrid(pixels.shape[3], pixels.shape[2], cell, Direction(ra, dec, frame))
        letter = "IQUV"[round(float(keywords["CRVAL4"])) - 1]
        return Picture(title + self._title, letter, grid, lambda box: pixels[0, self._plane, *box.slices])

    def through_slices(self, name: str, x: int, y: int, count: int) -> list[float]:
        """One pixel of an image, in each plane or interval. NaN where there is none."""
        if self._results == self.files.root:
            found = self._read(open_cube, self._results / "images" / f"{name}.fits")
            return [float(found[1][0, plane, y, x]) for plane in range(found[1].shape[1])] if found else []
        paths = (self._results.with_name(str(number)) / "images" / f"{name}.fits" for number in range(count))
        return [float(one[1][0, 0, y, x]) if (one := self._read(open_cube, path)) else math.nan for path in paths]


def _positions(path: Path) -> np.ndarray:
    """Without the fluxes, which for the picture of a wide field are large."""
    with open_hdf5(path) as file:
        group = file.get("sources", file)
        if "x" not in group or "y" not in group:
            raise InputError(f"{path} is not a model. Delete it and run again.")
        return np.array([group["x"][...], group["y"][...]], float)


def _cube_picture(cube: Cube, title: str) -> Picture:
    title += f" (1/{cube.sparsify} of the data)" if cube.sparsify > 1 else ""
    weights = cube.response.band_weight.sum(0)
    shares = (weights / weights.sum()).astype(np.float32)

    def read(box: Box) -> np.ndarray:
        return np.sum([share * cube.pixels[band, 0, *box.slices] for band, share in enumerate(shares)], 0)

    return Picture(title, cube.stokes[0], cube.grid, read)


def _some(items: list[Found], most: int) -> list[Found]:
    return items[:: max(1, -(-len(items) // most))]
