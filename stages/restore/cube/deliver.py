"""Writes the FITS cubes, a plane on each thread."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.fits_beams import beam_table
from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.formats.fits_image import FitsWriter, create_fits
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.options import Options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.core.stage import Limits
from facetflow.stages.restore.cube.common_beam import common_beam, smoothed_to
from facetflow.stages.restore.files import image_names
from facetflow.stages.restore.images.deliver import ViewImages
from facetflow.stages.restore.images.headers import image_headers
from facetflow.stages.restore.inputs import read_deconvolution, read_imaging
from facetflow.stages.restore.needs import STRIP_PIXELS, bytes_per_plane, memory_for_cube
from facetflow.stages.restore.noise import noise_facts
from facetflow.stages.restore.views import wide_view

Files = Mapping[str, Any]  # of one plane, named as the flags of the stage
_IMAGING = "facets", "dirty", "psfs", "jones", "visibilities", "weights"
_DECONVOLUTION = "model", "residual", "mask", "verdict", "dirty"
_NOTABLY_COARSER = 2  # times the median beam's area


@dataclass(frozen=True)
class _Written:
    facts: dict[str, Any]
    warnings: list[str]
    fitted: RestoringBeam
    restoring: RestoringBeam


def deliver_cube(
    output: Path, planes: Mapping[int, Files], edges: Sequence[Sequence[float]], options: Options, limits: Limits
) -> tuple[list[Path], dict[int, dict[str, Any]], dict[int, list[str]]]:
    """The files written, and each plane's facts and warnings. `edges` has all planes; those not given are blank."""
    image, chosen = options.image, options.restore
    sizes = image.size[0] * image.size[1], len(image.stokes), chosen.common_beam
    threads = min(limits.threads, 1 + max(0, limits.memory - memory_for_cube(*sizes)) // bytes_per_plane(*sizes))
    if chosen.common_beam and not chosen.beam and options.deconvolve.max_cycles:
        fitted = ordered_map(lambda files: _images(files, options, dirty_only=True).fitted, planes.values(), threads)
        common = _common(dict(zip(planes, fitted)))
        options = replace(options, restore=replace(chosen, beam=(common.major, common.minor, common.angle)))
    headers = _headers(_images(next(iter(planes.values())), options), edges, options)
    paths, progress = {name: output / "images" / f"{name}.fits" for name in headers}, log.Progress()
    with ExitStack() as stack:
        writers = {name: stack.enter_context(create_fits(paths[name], headers[name])) for name in headers}

        def write(number: int) -> _Written | None:
            at_plane = {name: replace(writer, plane=number) for name, writer in writers.items()}
            if number in planes:
                return _write_plane(planes[number], at_plane, options)
            _write_blank(at_plane)
            return None

        written = {}
        for number, plane in enumerate(ordered_map(write, range(len(edges)), threads)):
            progress(number / len(edges))
            if plane:
                written[number] = plane
        for name, writer in writers.items():
            if writer.header.has_beam_table:
                _append_beams(writer, written, restoring=name.startswith("restored"))
    facts, warnings = ({k: getattr(one, part) for k, one in written.items()} for part in ("facts", "warnings"))
    return list(paths.values()), facts, warnings


def _images(files: Files, options: Options, dirty_only: bool = False) -> ViewImages:
    imaging = read_imaging(**{name: files[name] for name in _IMAGING}, subtracted=options.image.subtract_model)
    deconvolution = None
    if "model" in files and not dirty_only:
        deconvolution = read_deconvolution(**{name: files[name] for name in _DECONVOLUTION}, imaging=imaging)
    return ViewImages(wide_view(imaging.dirty.response), imaging, deconvolution, options.restore)


def _common(fitted: Mapping[int, RestoringBeam]) -> RestoringBeam:
    common = common_beam(fitted.values())
    if (ratio := common.area / np.median([beam.area for beam in fitted.values()])) > _NOTABLY_COARSER:
        log.warn(
            f"The common beam ({common}) has {ratio:.3g} times the area of the median plane's. The largest is that of "
            f"plane {max(fitted, key=lambda number: fitted[number].area)}. If few of its data are left, flag the rest."
        )
    return common


def _headers(first: ViewImages, edges: Sequence[Sequence[float]], options: Options) -> dict[str, Header]:
    """Those of the first plane, without what holds for it alone."""
    chosen, (low, high) = options.restore, edges[0]
    deconvolution = first.deconvolution and replace(first.deconvolution, threshold=0.0)
    beams = first.fitted, first.fitted
    plain = image_headers(first.view, first.imaging, deconvolution, *beams, first.psf_box, chosen)
    rest = chosen.rest_frequency or (low + edges[-1][1]) / 2
    axis: dict[str, Any] = {"frequency": (low + high) / 2, "bandwidth": high - low, "channels": len(edges)}
    headers = {}
    for name in image_names(options):
        header = replace(plain[name], **axis, rest_frequency=rest, approximate=name.startswith("model"))
        if name.startswith("restored") and (chosen.beam or len(edges) == 1):
            headers[name] = replace(header, beam=first.restoring)
        else:
            headers[name] = replace(header, beam=None, has_beam_table=True) if header.beam and edges[1:] else header
    return headers


def _write_plane(files: Files, writers: Mapping[str, FitsWriter], options: Options) -> _Written:
    images = _images(files, options)
    residual = images.deconvolution.residual if images.deconvolution else images.imaging.dirty
    if images.deconvolution and options.restore.common_beam:
        images.under_model = smoothed_to(residual, images.fitted, images.restoring)
    peak = images.write(writers, threads=1)
    facts = images.facts() | noise_facts(residual, images.imaging.facets) | {"peak": peak}
    return _Written(facts, images.warnings(), images.fitted, images.restoring)


def _write_blank(writers: Mapping[str, FitsWriter]) -> None:
    for name, writer in writers.items():
        for strip in () if name.startswith(("model", "mask")) else writer.header.grid.strips(STRIP_PIXELS):
            writer.write(strip, np.full((len(writer.header.stokes), *strip.shape), np.nan, np.float32))


def _append_beams(writer: FitsWriter, written: Mapping[int, _Written], restoring: bool) -> None:
    """Readers need a beam for every plane, so a blank one has that of the nearest."""
    numbers = np.array(list(written))
    nearest = np.rint(np.interp(np.arange(writer.header.channels), numbers, np.arange(len(numbers)))).astype(int)
    beams = [written[number].restoring if restoring else written[number].fitted for number in numbers[nearest].tolist()]
    writer.append(beam_table(beams, len(writer.header.planes)))
