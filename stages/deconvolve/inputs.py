"""Reads the stage's files, and checks that they belong together."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, Psfs
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.matching import read_shards, require_facet_count, require_same_grid
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.control.models import merged
from facetflow.stages.deconvolve.control.residual import Inputs
from facetflow.stages.deconvolve.islands.cutout import UserMask
from facetflow.stages.deconvolve.psf_set import PsfSet
from facetflow.stages.deconvolve.spectra import node_frequencies


def read_inputs(
    cube_path: Path,
    psf_paths: Sequence[Path],
    facets_path: Path,
    jones_paths: Sequence[Path],
    previous_path: Path | None,
    options: DeconvolveOptions,
) -> Inputs:
    cube, facets = Cube.read(cube_path), Facets.read(facets_path)
    require_same_grid(cube_path, cube.grid, facets_path, facets.grid)
    require_facet_count(cube_path, cube.response, facets_path, facets)
    shards = read_shards(Psfs, psf_paths)
    psfs = _psf_set(shards, psf_paths, cube_path, cube, facets)
    previous = Verdict.read(previous_path) if previous_path else None
    if previous is None and cube.sparsify > 1:
        raise InputError(f"{cube_path} is made from sparsified data, but the first cube must use all. Give --previous.")
    frequencies = node_frequencies(cube.response.bands, cube.stokes, options.spectral_terms)
    empty = Model.empty(cube.grid, cube.stokes, frequencies)

    def recall(entry: Cycle | Verdict | None) -> tuple[Model, Mask]:
        if entry is None or entry.model is None:
            return empty, Mask.empty(cube.grid)
        model = Model.read(entry.model)
        require_same_grid(entry.model, model.grid, cube_path, cube.grid)
        if (
            model.true_sky
            or model.stokes != cube.stokes
            or not np.allclose(model.frequencies[[0, -1]], frequencies[[0, -1]])
        ):
            raise InputError(
                f"{entry.model} and {cube_path} differ in their Stokes parameters or frequencies. Give files of one "
                "run; to start from another run's model, use deconvolve.initial_model."
            )
        if model.sources is None or not np.array_equal(model.frequencies, frequencies):  # from an earlier release
            flux = evaluate_spectra(model.frequencies, model.components.flux, frequencies)
            model = empty.with_sources(_tidied(replace(model.components, flux=flux)))
        return model, Mask.read(entry.mask) if entry.mask else Mask.empty(cube.grid)

    def initial_model() -> Model:
        return _initial_model(Path(str(options.initial_model)), empty, facets, jones_paths)

    outlier_psfs = [psf for shard in shards for psf in shard.outliers]
    if [psf.facet for psf in outlier_psfs] != [image.facet for image in cube.outliers]:
        raise InputError(f"{psf_paths[0]} and {cube_path} differ in their outliers. Give files of one run.")
    options.leading_stokes(cube.stokes)
    return Inputs(cube, cube_path, psfs, previous, _user_mask(options, cube), recall, initial_model, outlier_psfs)


def _user_mask(options: DeconvolveOptions, cube: Cube) -> UserMask | None:
    if options.mask_files:
        from facetflow.stages.deconvolve.user_mask import read_user_mask

        mask = read_user_mask(options.mask_files, cube.grid, may_be_empty=options.masks_automatically)
        limits = options.mask_as_limit
        return UserMask(mask, is_strict=limits or not options.masks_automatically, invites=not limits)
    # With no mask and no threshold of the user's, a peak must still stand out from the noise of the whole image.
    return UserMask(None, is_strict=False) if options.mask == "none" and options.threshold else None


def _psf_set(shards: Sequence[Psfs], paths: Sequence[Path], cube_path: Path, cube: Cube, facets: Facets) -> PsfSet:
    require_same_grid(paths[0], shards[0].grid, cube_path, cube.grid)
    if shards[0].sparsify != cube.sparsify:
        raise InputError(
            f"{paths[0]} was made with sparsification {shards[0].sparsify}, but {cube_path} with {cube.sparsify}. "
            "Give the PSFs of the cube's own data."
        )
    psfs = sorted((psf for shard in shards for psf in shard.psfs), key=lambda psf: (psf.facet, psf.y, psf.x))
    seen = {facet for facet in set(facets.runs[:, 3].tolist()) if cube.response.gain[facet].any()}
    given = {psf.facet for psf in psfs}
    signatures = next((shard.signatures for shard in shards if shard.shard == 0), None)
    if (
        seen - given
        or max(given, default=0) >= len(facets)
        or (signatures is not None and len(signatures) != len(facets))
        or any(psf.pixels.shape[0] != len(cube.response.bands) for psf in psfs)
    ):
        raise InputError(f"{paths[0]} and {cube_path} differ in their facets or bands. Give files of one run.")
    if not seen:
        raise InputError(f"No pixel of {cube_path} has any data. Check the flags of the solutions.")
    return PsfSet(facets, psfs, cube.response, signatures)


def _initial_model(path: Path, empty: Model, facets: Facets, jones_paths: Sequence[Path]) -> Model:
    """The user's true sky, in this run's image and as its facets see it."""
    from facetflow.stages.core.beams.smooth_beam import SmoothBeam
    from facetflow.stages.core.products.jones import Jones
    from facetflow.stages.core.sky.as_sources import as_sources
    from facetflow.stages.core.sky.read import read_sky

    sky = as_sources(read_sky(path, empty.grid.centre), empty.grid, empty.stokes, empty.frequencies)
    if not len(sky.x):
        log.warn(f"The initial model {path} has no flux in this image.")
    return empty.with_sources(_tidied(SmoothBeam(map(Jones.read, jones_paths), facets).to_facets(sky).components))


def _tidied(sources: Sources) -> Sources:
    """Another program's components may be heaped on each other, so each stays in place until a fit finds it alone."""
    return merged(replace(sources, extended=np.ones(len(sources), bool)))
