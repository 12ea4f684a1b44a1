"""How well one run recovers the simulated sky."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.fits_image import open_fits
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.bulk import Stored
from facetflow.workflow.planning.layout import Layout


@dataclass(frozen=True)
class Truth:
    x: np.ndarray
    y: np.ndarray
    radius: np.ndarray  # from the beam's centre, over the half-power radius at the reference frequency
    flux: np.ndarray
    alpha: np.ndarray
    frequency: float

    @classmethod
    def read(cls, path: Path) -> "Truth":
        plain = json.loads(path.read_text())
        x, y = np.round(plain["xy"]).astype(int).T
        radius = np.hypot(*np.transpose(plain["lm"])) / math.radians(plain["preset"]["beam_deg"] / 2)
        return cls(x, y, radius, np.array(plain["flux"]), np.array(plain["alpha"]), plain["reference_hz"])


@dataclass(frozen=True)
class Result:
    flux_error: np.ndarray  # (source,) relative, at the reference frequency
    alpha_error: np.ndarray  # (source,) NaN where the run gives no index
    rms: float  # of the apparent residual, Jy/beam
    cycles: int
    restored: Stored  # apparent
    cell: float  # degrees

    def cutout(self, box: Box) -> np.ndarray:
        return self.restored[0, *box.slices]


def measure(output: Path, truth: Truth) -> Result:
    """A flux is the intrinsic restored image at the source's pixel, moved in frequency with the run's own index."""
    images = output / "images"
    keywords, restored = open_fits(images / "restored.int.fits")
    alpha = open_fits(images / "alpha.fits")[1][0, truth.y, truth.x].astype(float)
    flux = restored[0, truth.y, truth.x] * (truth.frequency / float(keywords["CRVAL3"])) ** np.nan_to_num(alpha)
    summary = json.loads(Layout(output).summary.read_text())
    return Result(
        flux / truth.flux - 1,
        alpha - truth.alpha,
        summary["cycles"][summary["best_cycle"]]["rms"],
        summary["cycles"][-1]["cycle"],
        open_fits(images / "restored.app.fits")[1],
        float(keywords["CDELT2"]),
    )
