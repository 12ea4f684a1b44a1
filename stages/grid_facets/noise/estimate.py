"""Carries the noise of the visibilities through the imaging weights.

With imaging weights w, Jones terms M and a variance s^2 in each sample, the apparent image has the variance

    sum(w^2 |M|^2 s^2) / (sum(w |M|^2) sum(w)) = <w s^2> / sum(w),

where <> is the mean weighted by w |M|^2. That mean is taken here, on a sample; normalize divides it by the exact sum.
Each spectral window of each Measurement Set is estimated apart, as each may have its own scale of weights.
"""

from collections import Counter, defaultdict

import numpy as np

from facetflow.stages.core.gridding.data.dataset import BlockKey, WeightedDataset
from facetflow.stages.core.maths.stokes import PAULI_ORDER
from facetflow.stages.core.products.images import VisibilityNoise
from facetflow.stages.core.products.visibilities import PROBE_SAMPLES
from facetflow.stages.core.runtime import log
from facetflow.stages.grid_facets.noise.differences import Series, estimate_noise
from facetflow.stages.grid_facets.noise.sampling import PATCH_CHANNELS, Patches, draw_patches

# The sample of values is this share of the data, within bounds. The least gives the wide-band rms to about 0.3%.
_SHARE, _FEWEST_VALUES, _MOST_VALUES = 1 / 500, 1 << 16, 1 << 18
_PATCH_SAMPLES = PROBE_SAMPLES
_WEIGHTS_PER_VALUE = 4  # imaging weights differ greatly by baseline, so they get a larger sample, of single rows
_FEWEST_PATCHES = 16  # in each window, however small its share
_FEWEST_IN_BAND = 25  # effective samples; a band with fewer takes the estimate of the whole window


def visibility_noise(data: WeightedDataset, stokes: str) -> VisibilityNoise | None:
    """None if some Stokes parameter has no two samples to compare, or no noise."""
    windows: dict[tuple[int, int], list[BlockKey]] = defaultdict(list)
    for key, block in data.data.blocks.items():
        if data.data.row_count(key):
            windows[key[0], block.window].append(key)
    sizes = [sum(map(data.data.row_count, keys)) * len(data.channel_bands(keys[0])) for keys in windows.values()]
    fraction = np.clip(_SHARE * sum(sizes), _FEWEST_VALUES, _MOST_VALUES) / max(1, sum(sizes))

    bands, methods = len(data.bands), Counter[str]()
    in_band, in_wide, weight = np.zeros((3, len(stokes), bands))  # sums of w^2 |M|^2 s^2, twice, and of w |M|^2
    chi_squared, samples = np.zeros((2, len(stokes)))
    for keys, size in zip(windows.values(), sizes):
        observation, channel_bands = data.data.observations[keys[0][0]], data.channel_bands(keys[0])
        order, width = PAULI_ORDER[observation.feeds], min(PATCH_CHANNELS, len(channel_bands))
        others = [order[order.index(letter) ^ 1] for letter in stokes]
        letters = "".join(letter for letter in observation.stokes if letter in [*stokes, *others])
        if not any(len(data.rows_with(key, letters)) for key in keys):
            letters = stokes  # ingest stores the others for a few rows only, and none of those is here
        count = max(_FEWEST_PATCHES, int(fraction * size / _PATCH_SAMPLES))
        patches = draw_patches(data, keys, _PATCH_SAMPLES // width, count, letters)
        rows = draw_patches(data, keys, 1, count * _WEIGHTS_PER_VALUE * _PATCH_SAMPLES // PATCH_CHANNELS)
        squares = rows.stands_for * _band_sums(rows.band, _noise_weights(rows), bands)
        weights = rows.stands_for * _band_sums(rows.band, rows.imaging * rows.gain_power, bands)
        channels = np.bincount(channel_bands[channel_bands >= 0], minlength=bands)
        variance = np.divide(1, patches.natural, out=np.full(patches.natural.shape, np.inf), where=patches.natural > 0)
        series = {letter: Series(values.astype(complex), variance) for letter, values in patches.values.items()}
        for index, (letter, other) in enumerate(zip(stokes, others)):
            if not (estimate := estimate_noise(series[letter], series.get(other), patches.follows)):
                continue
            independent = squares * _band_levels(estimate.series, patches, bands)
            in_band[index] += independent * estimate.correlation_factor(channels)
            in_wide[index] += independent * estimate.correlation_factor(channels.sum())
            weight[index] += weights
            chi_squared[index] += patches.stands_for * series[letter].power.sum() / estimate.series.level
            samples[index] += patches.stands_for * np.count_nonzero(patches.natural)
            methods[estimate.method + " (channels are correlated)" * bool(estimate.correlations)] += 1
    if not weight.any(axis=1).all():
        return None
    log.logger.info("noise from differences between: %s", "; ".join(f"{m} in {n} windows" for m, n in methods.items()))

    def mean(sums: np.ndarray) -> np.ndarray:
        """A band so empty that the sample missed it takes the mean of all bands."""
        overall = (sums.sum(axis=1) / weight.sum(axis=1))[:, None]
        return data.weight_scale * np.divide(sums, weight, out=np.tile(overall, bands), where=weight > 0)

    return VisibilityNoise(mean(in_band), mean(in_wide), chi_squared / samples)


def _noise_weights(patches: Patches) -> np.ndarray:
    """w^2 |M|^2 / natural weight: what each sample's k counts for in the image's variance."""
    ratio = np.divide(patches.imaging, patches.natural, out=np.zeros_like(patches.imaging), where=patches.natural > 0)
    return ratio * patches.imaging * patches.gain_power


def _band_sums(band: np.ndarray, values: np.ndarray, bands: int) -> np.ndarray:
    """(band,) from (patch, row, chan). Channels of no band, -1, are left out."""
    return np.bincount(band.ravel() + 1, values.sum(axis=1).ravel(), bands + 1)[1:]


def _band_levels(series: Series, patches: Patches, bands: int) -> np.ndarray:
    """(band,) k, with each sample counted as the image counts it, so that it holds where weights misstate the noise."""
    _, rows, channels = series.values.shape
    counted, band = _noise_weights(patches)[:, :rows, :channels] * series.kept, patches.band[..., :channels]
    counted /= counted.max()
    total, weight, squares = (_band_sums(band, part, bands) for part in (counted * series.power, counted, counted**2))
    levels = np.full(bands, total.sum() / weight.sum())
    return np.divide(total, weight, out=levels, where=weight**2 > _FEWEST_IN_BAND * squares)
