"""A sky model in the one form that prediction takes, whatever file it came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from facetflow.stages.core.maths.geometry import ImageGrid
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

    def __len__(self) -> int:
        return len(self.radec)

    @classmethod
    def from_model(cls, model: Model) -> "Components":
        centre = model.grid.centre
        radec = centre.radec(np.stack(model.grid.lm(model.x, model.y), -1))
        return cls(radec, centre.frame, model.stokes, model.at, grid=model.grid)

    def select(self, chosen: np.ndarray) -> "Components":
        return replace(
            self,
            radec=self.radec[chosen],
            spectra=lambda frequencies: self.spectra(frequencies)[chosen],
            shapes=None if self.shapes is None else self.shapes[chosen],
            depths=None if self.depths is None else self.depths[chosen],
        )
