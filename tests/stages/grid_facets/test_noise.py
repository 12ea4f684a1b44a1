"""The thermal noise of the cube against the noise that was put into the visibilities."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.jones import Jones, JonesFactor
from facetflow.stages.core.products.visibilities import Block, Observation, Visibilities, Window
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.ingest.keep import Keeping
from support.gridder_files import stage
from support.gridding import complex_noise, fringe, random_chunk, track
from support.run_products import ARCSEC, GRID, two_facets

IMAGE = ImageGrid(256, 256, 40 * ARCSEC, GRID.centre)
ANTENNAS = 14
# The samples give the rms to 0.5% or better in the wide band, and the imaging weights add about as much.
TOLERANCE = 0.03


@dataclass(frozen=True)
class Set:
    """One spectral window whose noise is known, and what is wrong with it."""

    channels: int = 32
    dumps: int = 60
    antennas: int = ANTENNAS
    lowest_hz: float = 1.3e8
    step_hz: float = 5e5
    stokes: str = "IQUV"
    weight_scale: float = 1.0
    unit_weights: bool = False
    sky_jy: float = 0.0  # the noise is about 1
    sky_offset: float = 0.01
    polarised: float = 0.0
    hanning: bool = False
    copied_hand: bool = False
    spikes: float = 0.0
    noise: float = 1.0
    garbage_antenna: bool = False  # one with no solutions
    probed: float = 0.0  # if not 0, Stokes I is stored with this share of the rows of Q

    def write(self, folder, number):
        """Returns the true rms of each sample."""
        rng = np.random.default_rng([7, number])
        frequencies = self.lowest_hz + self.step_hz * np.arange(self.channels)
        chunk = random_chunk(rng, frequencies, 4000, self.antennas, self.dumps, 120.0)
        places = rng.uniform(-1500, 1500, (self.antennas, 3))  # no dense core, so that an image has many beams
        baselines = (places[chunk.antenna2] - places[chunk.antenna1])[:: self.dumps]
        chunk = replace(chunk, uvw=track(baselines, chunk.time[: self.dumps] - 5e9).reshape(-1, 3))
        by_antenna = rng.permutation(np.geomspace(0.4, 2.5, self.antennas))
        rms = (by_antenna[chunk.antenna1] * by_antenna[chunk.antenna2])[:, None] * np.linspace(1.4, 0.7, self.channels)
        weight = (chunk.weight > 0) * (1.0 if self.unit_weights else self.weight_scale / rms**2)
        sky = self.sky_jy * fringe(chunk.uvw, frequencies, self.sky_offset, 0.3 * self.sky_offset)
        values = {}
        for letter in self.stokes:
            noise = complex_noise(rng, (len(rms), self.channels + 2))
            noise = (noise[:, 2:] + 2 * noise[:, 1:-1] + noise[:, :-2]) / 6**0.5 if self.hanning else noise[:, 2:]
            noise *= np.where(rng.random(rms.shape) < self.spikes, 300, 1)
            noise[chunk.antenna1 == 0] *= 5 if self.garbage_antenna else 1
            seen = self.noise * rms * noise + sky * (1 if letter == "I" else self.polarised)
            values[letter] = (seen * (weight > 0) * (letter == "I" or not self.copied_hand)).astype("c8")
        columns = np.arange(len(rms)), chunk.antenna1, chunk.antenna2, chunk.time, chunk.interval, chunk.uvw
        blocks = [
            Block(0, *(c[rows] for c in columns), weight[rows].astype("f4"), {s: v[rows] for s, v in values.items()})
            for rows in np.array_split(np.arange(len(rms)), 2)
        ]
        if self.probed:
            blocks = list(map(Keeping("I", "Q", self.probed, cross_flags=False).reduced, blocks))
        everyone = np.arange(self.antennas)
        observation = Observation(
            *(f"{number}.ms", "DATA", 0, "field", "telescope", IMAGE.centre, np.zeros(2), "linear", self.stokes),
            *("TOPOCENT", tuple(map(str, everyone)), np.zeros((self.antennas, 3)), everyone, np.unique(chunk.time)),
            [Window(0, frequencies, chunk.widths, np.arange(self.channels))],
        )
        Visibilities(blocks, observation).write(folder / f"vis{number}.h5")
        gains = np.where(everyone == 0, np.nan, by_antenna**0.5).astype("c8").reshape(1, 1, 1, -1, 1)
        factor = JonesFactor("gains", "matrix", gains, np.zeros(0), np.zeros(0), everyone, np.zeros(2, int))
        jones = Jones([factor] * self.garbage_antenna, observation.path, two_facets(IMAGE).centres)
        jones.write(folder / f"jones{number}.h5")
        return self.noise * rms


def image(folder, *sets, stokes="I", bands=2, scheme="briggs", sparsify=1, shards=1):
    """The cube, and the true rms of its bands and of their mean if the samples' noise is independent."""
    rms = [one.write(folder, number) for number, one in enumerate(sets)]
    files, jones = ([folder / f"{name}{number}.h5" for number in range(len(sets))] for name in ("vis", "jones"))
    two_facets(IMAGE).write(folder / "facets.h5")
    facets, weights = ["--facets", folder / "facets.h5"], folder / "weights.h5"
    shape = "--image-size=256", "--image-cell=40arcsec", f"--image-bands={bands}", f"--weighting-scheme={scheme}"
    assert stage("weigh", "--visibilities", *files, *shape, "--output", weights) == 0
    tiles = [folder / f"tiles{shard}.h5" for shard in range(shards)]
    for shard, path in enumerate(tiles):
        inputs = "--visibilities", *files, "--jones", *jones, *facets, "--weights", weights, f"--image-stokes={stokes}"
        flags = f"--sparsify={sparsify}", f"--shard={shard}", f"--shards={shards}"
        assert stage("grid_facets", *inputs, *flags, "--output", path) == 0
    assert stage("normalize", "--facet-images", *tiles[::-1], *facets, "--output", folder / "cube.h5") == 0

    product, sums = Weights.read(weights), 0
    changed = {(block.ms, block.block): block.weight[...] for block in product.blocks}
    for number, path in enumerate(files):
        one = Visibilities.read(path)
        w = np.vstack([changed.get((number, k), block.weight[...]) for k, block in enumerate(one.blocks)], dtype=float)
        channels = np.searchsorted(product.bands.frequencies, one.observation.windows[0].frequencies)
        sums += np.array([np.square(w * rms[number]).sum(0), w.sum(0)]) @ product.bands.membership[channels]
    return Cube.read(folder / "cube.h5"), np.sqrt(sums[0]) / sums[1], np.sqrt(sums[0].sum()) / sums[1].sum()


CASES = {
    "a bright sky, and a few rows of Q": [Set(sky_jy=1000, sky_offset=0.05, probed=0.25)],
    "tiny weights": [Set(weight_scale=1e-6)],
    "huge weights": [Set(weight_scale=1e6)],
    "sets of different scales": [Set(weight_scale=3, noise=2), Set(lowest_hz=1.38e8, channels=21)],
    "weights of 1": [Set(unit_weights=True)],
    "bright sky": [Set(sky_jy=1000)],
    "bright polarised sky": [Set(sky_jy=100, polarised=0.3, sky_offset=0.001)],
    "one hand": [Set(stokes="I", sky_jy=10, sky_offset=0.001)],
    "one hand stored twice": [Set(copied_hand=True)],
    "one channel": [Set(channels=1, dumps=400, sky_jy=100)],
    "one channel of one hand": [Set(channels=1, dumps=400, stokes="I")],
    "one integration of one hand": [Set(dumps=1, antennas=60, stokes="I", sky_jy=10, sky_offset=0.0002)],
    "interference": [Set(spikes=0.01)],
}


@pytest.mark.parametrize("case", CASES)
def test_the_noise_is_that_of_the_visibilities(tmp_path, case):
    cube, bands, wide = image(tmp_path, *CASES[case], bands=min(2, CASES[case][0].channels))
    np.testing.assert_allclose(cube.noise.thermal[0], bands, rtol=TOLERANCE)
    assert cube.noise.wide[0] == pytest.approx(wide, rel=TOLERANCE)


@pytest.mark.parametrize(
    ("one", "how"),
    [
        (Set(), {"scheme": "natural", "stokes": "IQUV"}),
        (Set(), {"sparsify": 3, "shards": 2}),
        (Set(hanning=True, step_hz=1e4), {}),
        (Set(hanning=True, step_hz=1e4, stokes="I", dumps=1, antennas=60), {}),
        (Set(garbage_antenna=True), {}),
    ],
    ids=["all Stokes", "sparsified shards", "Hanning", "Hanning, channels alone", "gains"],
)
def test_the_noise_is_the_rms_of_an_image_of_noise(tmp_path, one, how):
    cube, _, _ = image(tmp_path, one, **how)
    pixels = cube.pixels[...]
    wide = np.tensordot(cube.response.band_share[0], pixels, 1)
    # The image has some thousand independent beams, which give its rms to 2%.
    np.testing.assert_allclose(cube.noise.thermal, pixels.std(axis=(2, 3)).T, rtol=0.07)
    np.testing.assert_allclose(cube.noise.wide, wide.std(axis=(1, 2)), rtol=0.07)
    np.testing.assert_allclose(cube.noise.chi_squared, 1, atol=TOLERANCE)


def test_chi_squared_counts_the_sky_that_is_left(tmp_path):
    cube, _, _ = image(tmp_path, Set(sky_jy=3, unit_weights=True))
    variance = np.mean(Set().write(tmp_path, 0) ** 2)
    assert cube.noise.chi_squared[0] == pytest.approx(1 + 3**2 / 2 / variance, rel=2 * TOLERANCE)


@pytest.mark.parametrize("one", [Set(channels=1, dumps=1, stokes="I"), Set(noise=0, sky_jy=1, sky_offset=0)])
def test_there_is_no_estimate_without_a_difference_that_has_noise(tmp_path, one):
    assert image(tmp_path, one, bands=1)[0].noise is None
