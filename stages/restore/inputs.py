"""Reads restore's inputs and checks that they are of one run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.beams.smooth_beam import SmoothBeam
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, Psfs
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.matching import read_shards, require_facet_count, require_same_grid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.products.visibilities import Observation, Visibilities
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.restore.history import history
from facetflow.stages.restore.sky.gaussians import Gaussians, picture
from facetflow.stages.restore.sky.spectral_index import IndexEstimator


@dataclass(frozen=True)
class Imaging:
    facets: Facets
    dirty: Cube
    psfs: Sequence[Psfs]
    beam: SmoothBeam
    observation: Observation | None
    has_solutions: bool
    history: tuple[str, ...]


@dataclass(frozen=True)
class Deconvolution:
    sky: Model  # the true sky, without components that have no flux
    picture: Gaussians  # of its components
    residual: Cube
    mask: Mask | None
    threshold: float  # apparent Jy/beam
    estimator: IndexEstimator | None  # none without Stokes I, or with one band


def read_imaging(
    facets: Path,
    dirty: Path,
    psfs: Sequence[Path],
    jones: Sequence[Path],
    visibilities: Path | None,
    weights: Path | None,
    subtracted: str | None = None,
) -> Imaging:
    tessellation, cube, shards = Facets.read(facets), Cube.read(dirty, ["margins"]), read_shards(Psfs, psfs)
    for path, product in ((dirty, cube), (psfs[0], shards[0])):
        require_same_grid(path, product.grid, facets, tessellation.grid)
        _require_all_data(path, product)
    require_facet_count(dirty, cube.response, facets, tessellation)
    for psf in (psf for shard in shards for psf in shard.psfs):
        if psf.facet >= len(tessellation) or psf.pixels.shape[0] != len(cube.response.bands):
            raise InputError(f"{psfs[0]} and {dirty} differ in their facets or bands. Give files of one run.")
    terms = [Jones.read(path) for path in jones]
    for path, term in zip(jones, terms):
        if not np.array_equal(term.facet_centres, tessellation.centres):
            raise InputError(f"{path} was made for other facets than those of {facets}. Run compute-jones again.")
    observation = Visibilities.read(visibilities).observation if visibilities else None
    has_solutions = any(term.has_solutions for term in terms)
    beam = SmoothBeam(terms, tessellation)
    return Imaging(
        tessellation, cube, shards, beam, observation, has_solutions, history(weights, observation, subtracted)
    )


def read_deconvolution(
    model: Path, residual: Path, mask: Path | None, verdict: Path | None, dirty: Path, imaging: Imaging
) -> Deconvolution:
    fitted, cube, allowed = Model.read(model), Cube.read(residual, ["margins"]), Mask.read(mask) if mask else None
    for path, product in ((model, fitted), (residual, cube)):
        require_same_grid(path, product.grid, dirty, imaging.dirty.grid)
        if product.stokes != imaging.dirty.stokes:
            raise InputError(
                f"{path} holds Stokes {product.stokes}, but {dirty} holds {imaging.dirty.stokes}. "
                "Give files of one run."
            )
    if mask and allowed is not None:
        require_same_grid(mask, allowed.grid, dirty, imaging.dirty.grid)
    _require_all_data(residual, cube)
    if cube.response.band_weight.shape != imaging.dirty.response.band_weight.shape:
        raise InputError(f"{residual} and {dirty} differ in their facets or bands. Give files of one run.")
    sources = fitted.components
    if not all(np.isfinite(values).all() for values in (sources.flux, sources.x, sources.y, sources.shapes)):
        raise InputError(f"{model} has values that are not finite. Delete it and run deconvolve again.")
    sky = imaging.beam.to_true_sky(_without_empty_components(fitted))
    threshold = Verdict.read(verdict).threshold if verdict else 0.0
    has_index = "I" in sky.stokes and np.count_nonzero(cube.response.gain.any(0)) > 1
    estimator = IndexEstimator(cube, imaging.facets, imaging.beam) if has_index else None
    return Deconvolution(sky, picture(sky.components, sky.grid), cube, allowed, threshold, estimator)


def _without_empty_components(model: Model) -> Model:
    if model.sources is not None:
        return model.with_sources(model.sources.select(np.flatnonzero(model.sources.flux.any((1, 2)))))
    order = np.lexsort((model.x, model.y))
    order = order[np.count_nonzero(model.flux, (1, 2))[order] > 0]
    return replace(model, x=model.x[order], y=model.y[order], flux=model.flux[order])


def _require_all_data(path: Path, product: Cube | Psfs) -> None:
    if product.sparsify != 1:
        raise InputError(
            f"{path} was made from one part in {product.sparsify} of the data, but delivered images use all of it. "
            "Give a file made without --sparsify."
        )
