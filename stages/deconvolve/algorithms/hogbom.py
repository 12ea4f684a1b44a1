"""Hogbom's CLEAN: points, with the spectrum of the residual at the peak."""

import numpy as np

from facetflow.ext.minor import Dictionary
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.deconvolve.algorithms.pursuit import Pursuit
from facetflow.stages.deconvolve.field import Field


def minor_cycle(field: Field, options: DeconvolveOptions, threads: int) -> None:
    optics = field.optics

    def dictionary(psf: int) -> Dictionary:
        stamp, share, middle = optics.stamp(psf), optics.share(psf), optics.reach(psf)
        spectra = np.ascontiguousarray(optics.basis(psf, field.terms).T)
        gram = (spectra * share * stamp[:, middle, middle]) @ spectra.T
        shape, probe = np.ones(1, np.float32), np.ones((len(share), 1, 1), np.float32)
        return Dictionary([shape], [probe], lambda scale: stamp, spectra, share, gram, True)

    Pursuit(field, dictionary, options.gain, options.max_iterations).run()
