"""From the visibility files of a run to its weights and bands."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.measurement_set.agreement import require_agreement
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.options.data import WeightingOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.products.bands import Division, divide_into_bands
from facetflow.stages.core.products.streamed import write_streamed
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.products.weights import Bands, BlockWeights, Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.threads import ordered_map
from facetflow.stages.core.stage import Limits
from facetflow.stages.weigh.density import Samples
from facetflow.stages.weigh.needs import THREAD_BYTES, memory_needed
from facetflow.stages.weigh.schemes import Scheme


def weigh(paths: Sequence[Path], output: Path, image: ImageOptions, options: WeightingOptions, limits: Limits) -> None:
    files = [Visibilities.read(path) for path in paths]
    require_agreement([file.observation for file in files], image.stokes)
    blocks = _samples(paths, files, image)
    division = divide_into_bands([window for file in files for window in file.observation.windows], image.bands)
    spare = limits.memory - memory_needed(image.size[0] * image.size[1], options.scheme == "natural")
    threads = min(limits.threads, 1 + max(0, spare) // THREAD_BYTES)
    scheme = Scheme.for_samples(list(blocks.values()), options, threads)
    sums, beyond = np.zeros(len(division.frequencies)), []

    def changed_blocks() -> Iterator[BlockWeights]:
        progress, results = log.Progress(), ordered_map(scheme.weigh, blocks.values(), threads)
        for (place, block), result in zip(blocks.items(), results):
            np.add.at(sums, np.searchsorted(division.frequencies, block.frequencies), result.channel_sums)
            beyond.append(result.beyond_nyquist)
            progress(0.5 + 0.5 * len(beyond) / len(blocks))
            if result.weight is not None:
                yield BlockWeights(*place, result.weight)

    def after_the_blocks() -> dict[str, Any]:
        _check_nyquist(list(blocks.values()), sum(beyond), bool(sums.any()), options)
        bands = division.weighted(sums)
        _report_bands(bands, division)
        return {"bands": bands, "block_rows": np.array([block.uvw.shape[0] for block in blocks.values()])}

    write_streamed(Weights, output, changed_blocks(), after_the_blocks)


def _samples(
    paths: Sequence[Path], files: Sequence[Visibilities], image: ImageOptions
) -> dict[tuple[int, int], Samples]:
    samples = {}
    for ms, (path, file) in enumerate(zip(paths, files)):
        for number, block in enumerate(file.blocks):
            if block.weight is None:
                raise InputError(f"{path} holds only coordinates. Run ingest without --coordinates-only.")
            frequencies = file.observation.windows[block.window].frequencies
            samples[ms, number] = Samples(block.uvw, block.weight, frequencies, image.size, image.cell)
    return samples


def _check_nyquist(blocks: Sequence[Samples], beyond: int, any_weight: bool, options: WeightingOptions) -> None:
    log.note(samples_beyond_nyquist=beyond)
    if any_weight and not beyond:
        return
    usable = sum(np.count_nonzero(block.weight[...]) for block in blocks)
    if not any_weight and beyond < usable and options.taper:
        raise InputError("weighting.taper is so wide that it leaves no sample any weight. Make it smaller.")
    longest = max(block.reach().max() * block.frequencies[-1] for block in blocks) / SPEED_OF_LIGHT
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
