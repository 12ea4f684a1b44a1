"""facetflow-restore."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from facetflow.stages.core.options import ImageOptions, Options, RestoreOptions
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage
from facetflow.stages.restore.needs import bytes_per_thread, memory_needed


def run(
    *,
    dirty: Annotated[Path, "The cube of the data."],
    residual: Annotated[Path | None, "The cube of the data less the model."] = None,
    model: Annotated[Path | None, "Without it, only the dirty images, the PSF and the norm are written."] = None,
    mask: Annotated[Path | None, "The mask that came with the model. Without it, mask.fits is 1 everywhere."] = None,
    verdict: Annotated[Path | None, "The last verdict, below whose threshold alpha.fits is blank."] = None,
    psfs: Annotated[list[Path], "The output of every shard of build-psf."],
    facets: Annotated[Path, "The output of tessellate."],
    jones: Annotated[list[Path], "The output of compute-jones for each Measurement Set."],
    visibilities: Annotated[Path | None, "The first output of ingest, for the names and date in headers."] = None,
    weights: Annotated[Path | None, "The output of weigh, for the weighting in headers."] = None,
    output: Annotated[Path, "Folder for images/, model.h5 and the source lists. An earlier run's are removed."],
    image: ImageOptions,
    restore: RestoreOptions,
    limits: Limits,
) -> None:
    """Write a run's FITS images, its model as the true sky, and its source lists."""
    from facetflow.stages.restore import files
    from facetflow.stages.restore.images.deliver import deliver_view
    from facetflow.stages.restore.inputs import read_deconvolution, read_imaging
    from facetflow.stages.restore.noise import noise_facts
    from facetflow.stages.restore.sky.apparent import apparent_sky
    from facetflow.stages.restore.sky.model_file import write_model
    from facetflow.stages.restore.sky.source_list import APPARENT_TOLERANCE, write_source_list
    from facetflow.stages.restore.views import band_views, wide_view

    imaging = read_imaging(facets, dirty, psfs, jones, visibilities, weights, image.subtract_model)
    deconvolution = None
    if model:
        if not residual:
            raise InputError("--model needs --residual, the cube of the data less that model.")
        if model.resolve() == (output / files.MODEL).resolve():
            raise InputError(f"{model} would be replaced by this stage. Give deconvolve's model, or another --output.")
        deconvolution = read_deconvolution(model, residual, mask, verdict, dirty, imaging)
    response, stokes = imaging.dirty.response, len(imaging.dirty.stokes)
    views = [wide_view(response), *(band_views(response) if restore.bands else [])]
    spare = limits.memory - memory_needed(stokes, 1, len(deconvolution.sky.components) if deconvolution else 0)
    threads = min(limits.threads, 1 + max(0, spare) // bytes_per_thread(stokes))
    progress, written = log.Progress(), []

    def advance(done: int, part: float) -> None:
        progress((done + part) / len(views))

    files.remove_earlier(output)
    for done, view in enumerate(views):
        written += deliver_view(
            output / "images", view, imaging, deconvolution, restore, threads, partial(advance, done)
        )
    if deconvolution:
        sky, frequency = deconvolution.sky, views[0].frequency
        write_model(output / files.MODEL, sky, deconvolution.picture, imaging.facets, threads)
        write_source_list(output / files.SOURCE_LIST, sky, imaging.facets, frequency, threads=threads)
        apparent = apparent_sky(sky, response, imaging.facets, imaging.beam)
        write_source_list(
            output / files.APPARENT_LIST, apparent, imaging.facets, frequency, APPARENT_TOLERANCE, threads
        )
        written += [output / name for name in (files.MODEL, files.SOURCE_LIST, files.APPARENT_LIST)]
    log.note(**noise_facts(deconvolution.residual if deconvolution else imaging.dirty, imaging.facets))
    log.note(files=[str(path.relative_to(output)) for path in written])


def run_for_cube(
    output: Path,
    planes: Mapping[int, Mapping[str, Any]],
    edges: Sequence[Sequence[float]],
    options: Options,
    limits: Limits,
) -> tuple[list[Path], dict[int, dict[str, Any]], dict[int, list[str]]]:
    """For the workflow, as thousands of planes have more files than a command line holds."""
    from facetflow.stages.restore.cube.deliver import deliver_cube

    return deliver_cube(output, planes, edges, options, limits)


main = Stage("restore", run, settings=("image.subtract_model", "restore"))
