"""From the visibility files of a run to its weights and bands."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.ext.density import uv_bounds
from facetflow.stages.core.formats.measurement_set.agreement import require_agreement
from facetflow.stages.core.formats.measurement_set.table import listed
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.products.bands import Division, bands_of
from facetflow.stages.core.products.streamed import write_streamed
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.products.weights import Bands, BlockWeights, Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.core.stage import Limits
from facetflow.stages.weigh.needs import THREAD_BYTES, memory_needed
from facetflow.stages.weigh.rounds import weigh_blocks
from facetflow.stages.weigh.samples import Samples
from facetflow.stages.weigh.tapers import taper_keys

_NOTABLE_CROSS_LOSS = 0.25  # of a band's weight; with less, the PSF of the cross hands is close to that of Stokes I
_WEIGHT_SCALES = 1e4  # between sets; a hundredfold in noise is more than the arrays of one image differ by
_ROWS_PROBED = 64


def weigh(paths: Sequence[Path], output: Path, image: ImageOptions, options: WeightingOptions, limits: Limits) -> None:
    files = [Visibilities.read(path) for path in paths]
    require_agreement([file.observation for file in files], image.stokes)
    for path, file in zip(paths, files):
        if any(block.weight is None for block in file.blocks):
            raise InputError(f"{path} holds only coordinates. Run ingest without --coordinates-only.")
    division = bands_of([window for file in files for window in file.observation.windows], image)
    least = memory_needed(image.size[0] * image.size[1], options.scheme == "natural", options.super_uniform)
    spare = max(0, limits.memory - least)
    threads = min(limits.threads, 1 + spare // THREAD_BYTES)
    blocks = _samples(files, image, options, division, threads)
    results = weigh_blocks(list(blocks.values()), options, threads, spare - (threads - 1) * THREAD_BYTES, output.parent)
    (sums, bad_cross), beyond = np.zeros((2, len(division.frequencies))), []
    _compare_sets(files)

    def changed_blocks() -> Iterator[BlockWeights]:
        for (place, block), result in zip(blocks.items(), results, strict=True):
            channels = np.searchsorted(division.frequencies, block.frequencies)
            np.add.at(sums, channels, result.channel_sums)
            np.add.at(bad_cross, channels, result.bad_cross_sums)
            beyond.append(result.beyond_nyquist)
            if result.weight is not None:
                yield BlockWeights(*place, result.weight)

    def after_the_blocks() -> dict[str, Any]:
        _check_nyquist(list(blocks.values()), sum(beyond), bool(sums.any()), options, threads)
        bands = replace(division.weighted(sums), bad_cross_weights=bad_cross if bad_cross.any() else None)
        _report_cross_hands(bands, files, image.stokes)
        _report_bands(bands, division)
        return {"bands": bands, "block_rows": np.array([one.block.uvw.shape[0] for one in blocks.values()])}

    write_streamed(Weights, output, changed_blocks(), after_the_blocks)


def _samples(
    files: Sequence[Visibilities], image: ImageOptions, options: WeightingOptions, division: Division, threads: int
) -> dict[tuple[int, int], Samples]:
    size = image.size[0] / options.super_uniform, image.size[1] / options.super_uniform
    planes = np.unique(division.band * (options.per_band and options.scheme != "natural"), return_inverse=True)[1]
    blocks = {(ms, number): block for ms, file in enumerate(files) for number, block in enumerate(file.blocks)}

    def placed(key: tuple[int, int]) -> Samples:
        block = blocks[key]
        frequencies = files[key[0]].observation.windows[block.window].frequencies
        own_planes = planes[np.searchsorted(division.frequencies, frequencies)]
        bounds = uv_bounds(block.uvw[...])
        return Samples(block, frequencies, own_planes, size, image.cell, *bounds, range(len(frequencies)))

    return dict(zip(blocks, ordered_map(placed, blocks, threads)))


def _compare_sets(files: Sequence[Visibilities]) -> None:
    """Programs scale weights as they please, so one set's may drown another's."""
    typical = {}
    for file in files if len(files) > 1 else ():
        if (weight := next((block.weight for block in file.blocks), None)) is not None:
            probes = weight[...][:: weight.shape[0] // _ROWS_PROBED + 1]
            typical[file.observation.path] = float(np.median(probes[probes > 0]))
    heaviest = max(typical, key=typical.__getitem__, default="")
    if light := [path for path, weight in typical.items() if weight * _WEIGHT_SCALES < typical[heaviest]]:
        record_statistic(
            f"the sets have weights over {_WEIGHT_SCALES:.0f} times smaller than those of {heaviest}",
            len(light) / len(typical),
            listed(light, 4),
            "Unless they are that much noisier, put the weights on one scale, or set data.weight_column to none.",
            warn=True,
        )


def _report_cross_hands(bands: Bands, files: Sequence[Visibilities], stokes: str) -> None:
    order = next(PAULI_ORDER[file.observation.feeds] for file in files if not file.observation.empty_because)
    crossed = "".join(letter for letter in stokes if letter in order[2:])
    worst = int(bands.bad_cross_share.argmax())
    if crossed and (share := float(bands.bad_cross_share[worst])):
        advice = f"Stokes {crossed} is made from the other samples."
        if shares_psf := crossed != stokes:
            advice += f" It shares the PSF of the parallel hands; for its own, image it alone: image.stokes {crossed}."
        if is_empty := share > 1 - 1e-9:
            advice = f"Stokes {crossed} is empty there."
        what = "the imaging weight is in samples whose cross hands alone are flagged"
        warn = is_empty or (shares_psf and share > _NOTABLE_CROSS_LOSS)
        record_statistic(what, share, f"band {bands.numbers[worst]}", advice, warn=warn)


def _check_nyquist(
    blocks: Sequence[Samples], beyond: int, any_weight: bool, options: WeightingOptions, threads: int
) -> None:
    log.note(samples_beyond_nyquist=beyond)
    if any_weight and not beyond:
        return
    usable = sum(ordered_map(lambda block: np.count_nonzero(block.weight), blocks, threads))
    if not any_weight and beyond < usable and (keys := taper_keys(options)):
        if keys != ["weighting.taper"]:
            raise InputError(f"No sample has any weight under {' and '.join(keys)}. Let more of the uv plane through.")
        raise InputError("weighting.taper is so wide that it leaves no sample any weight. Make it smaller.")
    longest = max(block.largest_uv.max() * block.frequencies[-1] for block in blocks) / SPEED_OF_LIGHT
    if options.tukey_outer and options.tukey_outer[1].unit == "lambda":
        longest = min(longest, options.tukey_outer[1].value)
    remedy = f"An image.cell of {0.99 * np.degrees(0.5 / longest) * 3600:.3g}arcsec or less would keep them all."
    if not any_weight:
        raise InputError(f"image.cell is too coarse for every sample: all lie beyond its Nyquist limit. {remedy}")
    log.warn(
        f"{beyond} of the {usable} usable samples ({100 * beyond / usable:.3g}%) lie beyond the Nyquist limit of "
        f"image.cell, and get no weight. {remedy}"
    )


def _report_bands(bands: Bands, division: Division) -> None:
    empty = np.setdiff1d(np.arange(len(division)), bands.numbers).tolist()
    if empty:
        names = ", ".join(
            f"{band} ({division.edges[band, 0] / 1e6:.7g} to {division.edges[band, 1] / 1e6:.7g} MHz)" for band in empty
        )
        subject = f"Band {names} is empty" if len(empty) == 1 else f"Bands {names} are empty"
        log.warn(f"{subject} and left out, which leaves {len(bands)} of {len(division)}. Bands count from 0.")
    log.note(
        bands=bands.numbers.tolist(),
        empty_bands=empty,
        band_frequencies_hz=bands.centres.tolist(),
        mean_frequency_hz=bands.mean_frequency,
    )
