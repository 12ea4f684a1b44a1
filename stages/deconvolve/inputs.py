"""Reads the stage's files, and checks that they belong together."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.spectra import model_frequencies
from facetflow.stages.core.options.deconvolve import DeconvolveOptions
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, Psfs
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.matching import read_shards, require_facet_count, require_same_grid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.control.cycle import Inputs
from facetflow.stages.deconvolve.optics import Optics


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
    optics = _read_optics(psf_paths, cube_path, cube, facets)
    previous = Verdict.read(previous_path) if previous_path else None
    if previous is None and cube.sparsify > 1:
        raise InputError(f"{cube_path} is made from thinned data, but the first cube must use all. Give --previous.")
    frequencies = model_frequencies(cube.response.bands.frequencies, len(cube.response.bands))
    empty = Model.empty(cube.grid, cube.stokes, frequencies)

    def recall(entry: Cycle | Verdict | None) -> tuple[Model, Mask]:
        if entry is None or entry.model is None:
            return empty, Mask.empty(cube.grid)
        model = Model.read(entry.model)
        require_same_grid(entry.model, model.grid, cube_path, cube.grid)
        if model.true_sky or model.stokes != cube.stokes or not np.array_equal(model.frequencies, frequencies):
            raise InputError(
                f"{entry.model} and {cube_path} differ in their Stokes parameters or frequencies. Give files of one "
                "run; to start from another run's model, use deconvolve.initial_model."
            )
        return model, Mask.read(entry.mask) if entry.mask else Mask.empty(cube.grid)

    def initial_model() -> Model:
        return _initial_model(Path(str(options.initial_model)), empty, facets, jones_paths)

    allowed = None
    if options.mask_files and not options.masks_automatically:
        from facetflow.stages.deconvolve.user_mask import read_user_mask

        allowed = read_user_mask(options.mask_files, cube.grid)
    elif options.mask_files:
        raise InputError("deconvolve.mask: this minor cycle takes files or auto, but not both. Keep one.")
    return Inputs(cube, cube_path, optics, previous, allowed, recall, initial_model)


def _read_optics(paths: Sequence[Path], cube_path: Path, cube: Cube, facets: Facets) -> Optics:
    shards = read_shards(Psfs, paths)
    require_same_grid(paths[0], shards[0].grid, cube_path, cube.grid)
    if shards[0].sparsify != cube.sparsify:
        raise InputError(
            f"{paths[0]} was made with sparsification {shards[0].sparsify}, but {cube_path} with {cube.sparsify}. "
            "Give the PSFs of the cube's own data."
        )
    psfs = sorted((psf for shard in shards for psf in shard.psfs), key=lambda psf: (psf.facet, psf.y, psf.x))
    seen = {int(facet) for facet in np.unique(facets.runs[:, 3]) if cube.response.gain[facet].any()}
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
    return Optics(facets, psfs, cube.response, signatures)


def _initial_model(path: Path, empty: Model, facets: Facets, jones_paths: Sequence[Path]) -> Model:
    """The user's true sky, on this run's pixels and as its facets see it."""
    from facetflow.stages.core.beams.smooth_beam import SmoothBeam
    from facetflow.stages.core.products.jones import Jones
    from facetflow.stages.core.sky.read import read_sky
    from facetflow.stages.core.sky.regrid import regrid

    sky = regrid(read_sky(path, empty.grid.centre), empty.grid, empty.stokes, empty.frequencies)
    if not len(sky.x):
        log.warn(f"The initial model {path} has no flux in this image.")
    return SmoothBeam(map(Jones.read, jones_paths), facets).to_facets(sky)
