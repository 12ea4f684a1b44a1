"""A sky model in the one form that prediction takes, whatever file it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, ImageGrid, n_minus_one
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.model import Model


@dataclass(frozen=True)
class Components:
    """Points and Gaussians."""

    radec: np.ndarray  # (component, 2) radians
    frame: str
    stokes: str
    spectra: Callable[[np.ndarray], np.ndarray]  # frequencies (freq,) -> Jy, (component, stokes, freq)
    # (component, 3): FWHM of the major and minor axes and the position angle, in radians; None if all are points.
    # The angle runs through east from north at the centre of the observation, as the visibility formula takes it.
    shapes: np.ndarray | None = None
    grid: ImageGrid | None = None  # that of the image whose pixels these are, if any
    smooth: bool = True  # False if the spectra have kinks or steps, which must then be taken at every channel
    # (component, 2): how far the two axes, as FWHMs, reach along w; None if every Gaussian lies in the (l, m) plane.
    depths: np.ndarray | None = None
    shapes_centre: Direction | None = None  # whose l, m and n the shapes refer to, if not the observation's

    def __len__(self) -> int:
        return len(self.radec)

    @classmethod
    def from_model(cls, model: Model) -> "Components":
        """The model's sources, or else its pixels. See "Gaussians" in docs/method.md."""
        grid, sources = model.grid, model.whole_sky
        l, m = grid.lm(sources.x, sources.y)
        spectra = partial(evaluate_spectra, model.frequencies, sources.flux)
        points = cls(grid.centre.radec(np.stack([l, m], -1)), grid.centre.frame, model.stokes, spectra, grid=grid)
        if (edges := model.band_edges) is not None:
            points = replace(points, spectra=lambda at: sources.flux[..., np.searchsorted(edges, at)], smooth=False)
        if not sources.shapes[:, :2].any():
            return points
        shapes = sources.shapes * [grid.cell, grid.cell, 1]
        major, minor, angle = shapes.T
        # On the sphere, a step (dl, dm) changes n by -(l dl + m dm) / n.
        steps = [major * (l * np.sin(angle) + m * np.cos(angle)), minor * (l * np.cos(angle) - m * np.sin(angle))]
        depths = -np.transpose(steps / np.maximum(1 + n_minus_one(l, m), grid.cell))
        return replace(points, shapes=shapes, depths=depths, shapes_centre=grid.centre)

    def select(self, chosen: np.ndarray) -> "Components":
        return replace(
            self,
            radec=self.radec[chosen],
            spectra=lambda frequencies: self.spectra(frequencies)[chosen],
            shapes=None if self.shapes is None else self.shapes[chosen],
            depths=None if self.depths is None else self.depths[chosen],
        )
