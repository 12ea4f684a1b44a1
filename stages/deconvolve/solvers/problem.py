"""What an algorithm is given. An algorithm is a module of `algorithms` with a function `fit(problem) -> bool`, which
changes the problem's island and tells whether `max_iterations` cut it short.

All of them lower the weighted chi-squared of the visibilities. With r the residual, P the PSF and m the change of the
model, that changes by the sum over bands of share (m P m - 2 m r), where `share` is the band's part of the imaging
weights. The joint fit, in ext/islands/solve.pyx and step.pyx, adds a price of (level x noise)^2 for each component and
each size; the levels are in control/levels.py.
"""

from dataclasses import dataclass, field

import numpy as np

from facetflow.ext import islands_variant as loops
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.deconvolve.control.levels import Levels
from facetflow.stages.deconvolve.islands.sharing import Sharing
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.solvers.scales import Scales
from facetflow.stages.deconvolve.solvers.sharpening import Pyramids
from facetflow.stages.deconvolve.spectra import Spectra

# A step adds no component that gains less than this share of the step's best gain, lest it fit that one's errors.
# So components enter from the brightest down, as on the rungs of a ladder.
_LADDER, _SSD_LADDER = 0.02, 0.005
_MOST_STEPS = 16
_MOST_FREE = 60  # components in a window whose place and shape are fitted; each has six variables


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the islands of a cycle share."""

    options: DeconvolveOptions
    psfs: PsfSet
    pyramids: Pyramids
    scales: Scales
    spectra: Spectra
    planes: int
    sharing: Sharing = field(default_factory=Sharing)

    def rules(self, facet: int, letter: str, levels: Levels, noise_factors: np.ndarray, thermal: float) -> loops.Rules:
        polynomials, spreads = self.spectra.polynomials(facet)
        return loops.Rules(
            share=self.psfs.shares[facet],
            usual=self.spectra.usual(facet),
            polynomials=polynomials,
            spreads=spreads,
            variances=self.scales.variances[: self.scales.in_islands],
            responses=self.scales.responses,
            noise_factors=noise_factors,
            polarised=letter != "I",
            movable=self.psfs.is_well_sampled,
            resolves=self.scales.in_islands > 1,
            beam_variance=self.psfs.beam_variance,
            ladder=_SSD_LADDER if self.options.algorithm == "ssd" else _LADDER,
            seed_sigmas=levels.seed_sigmas,
            mask_sigmas=levels.mask_sigmas,
            keep_sigmas=levels.keep_sigmas,
            least_noise=thermal,
            most_steps=_MOST_STEPS,
            most_free=_MOST_FREE,
        )


@dataclass(frozen=True)
class Problem:
    island: loops.Island
    box: Box  # of the image, which the island's own pixels start from
    psf: int  # its number in `setting.psfs`
    letter: str  # the Stokes parameter
    noise: float  # of the wide-band image there
    sign: int  # of new flux in Stokes I, or 0 for either
    coupling: np.ndarray  # (view, view): how much of a source in one facet of the island is seen in another
    setting: Setting

    def fit_jointly(self) -> bool:
        """Add, fit and drop components until that gains nothing more. See ext/islands/step.pyx."""
        most = self.setting.options.max_iterations
        return loops.solve(self.island, most)[0] >= most
