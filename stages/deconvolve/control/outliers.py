"""Sources beyond the image. Each has a small image and a PSF of its own, and gets the same minor cycle."""

from dataclasses import replace

import numpy as np

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, OutlierImage, Psf, Response
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.products.verdict import Cycle
from facetflow.stages.deconvolve.control.residual import Inputs, Residual
from facetflow.stages.deconvolve.islands.cutout import UserMask
from facetflow.stages.deconvolve.islands.sharing import Sharing
from facetflow.stages.deconvolve.psf_set import PsfSet


class Outliers:
    def __init__(self, inputs: Inputs, model: Model, options: DeconvolveOptions, accuracy: float, threads: int) -> None:
        facets, known = inputs.psfs.facets, model.outliers or model.components.select(np.zeros(0, int))
        options = replace(options, mask="auto", scales=None, peak_factor=None)
        self._parts: list[tuple[Box, Residual, Cycle]] = []
        for image, psf in zip(inputs.cube.outliers, inputs.outlier_psfs):
            if inputs.cube.response.gain[image.facet].any():
                box = facets.outlier_boxes[image.facet]
                own = _as_an_image(inputs, image, psf, box)
                sources = _shifted(known.select(facets.outlier_at(known.x, known.y) == image.facet), -box.x0, -box.y0)
                small = Model.empty(own.cube.grid, model.stokes, model.frequencies).with_sources(sources)
                residual = Residual(own, small, options, accuracy, threads, Sharing())
                self._parts.append((box, residual, replace(residual.judged(()), action="cleaned")))

    def counted_in(self, now: Cycle) -> Cycle:
        """What is left to clean beyond the image keeps a run going too."""
        cycles = [now, *(cycle for _, _, cycle in self._parts)]
        return replace(
            now,
            cleanable=max(cycle.cleanable for cycle in cycles),
            significance=max(cycle.significance for cycle in cycles),
        )

    def cleaned(self) -> Sources | None:
        """In the pixels of the whole image."""
        parts = [_shifted(one.cleaned(cycle)[0].components, box.x0, box.y0) for box, one, cycle in self._parts]
        return (Sources.joined(parts) or None) if parts else None


def _as_an_image(inputs: Inputs, image: OutlierImage, psf: Psf, box: Box) -> Inputs:
    """The facet as a whole image of one facet. Where it overlaps the real image, nothing may be put in it."""
    whole, chosen = inputs.cube, [image.facet]
    height, width = box.shape
    grid = replace(whole.grid, width=width, height=height)
    runs = np.array([(y, 0, width, 0) for y in range(height)], np.int32)
    outline = np.array([(0, 0), (width, 0), (width, height), (0, height)]) - 0.5
    sites = inputs.psfs.facets.centres[chosen]
    response = Response(whole.response.bands, whole.response.weight[chosen], whole.response.power[chosen])
    psfs = PsfSet(
        Facets(grid, sites, sites, ("",), [outline], runs), [Psf(0, width // 2, height // 2, psf.pixels)], response
    )
    beyond = Mask.from_pixels(grid, inputs.psfs.facets.labels(box) < 0)
    return replace(
        inputs,
        cube=Cube(grid, whole.stokes, whole.sparsify, response, image.pixels, noise=whole.noise),
        psfs=psfs,
        user_mask=UserMask(beyond, is_strict=True, invites=False),
    )


def _shifted(sources: Sources, dx: int, dy: int) -> Sources:
    return replace(sources, x=sources.x + dx, y=sources.y + dy)
