"""Imaging weights against their definitions, worked out one sample at a time."""

import math
from collections import defaultdict

import numpy as np
import pytest

from facetflow.stages.core.products.bands import divide_into_bands
from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.runtime import log
from facetflow.stages.weigh import density
from facetflow.stages.weigh.cli import main
from support.ingested import ingest, refusal, weigh
from support.measurement_sets import C, make_ms

WIDTH, HEIGHT = 40, 25


def make_files(folder, scales=(1, 1)):
    rng, paths = np.random.default_rng(0), [folder / "0.h5", folder / "1.h5"]
    for path, scale, windows in zip(paths, scales, [[[1.5e8, 1.4e8, 1.2e8], [1.7e8]], [[1.4e8, 1.6e8]]]):
        ms = make_ms(
            path.with_suffix(".ms"),
            windows=windows,
            span=3e4,
            weight=lambda rows, nu, scale=scale: scale * rng.uniform(0.2, 2, (len(rows), len(nu), 1)),
            flag=lambda rows, nu: rng.random((len(rows), len(nu), 1)) < 0.1,
        )
        yield path, ingest(ms, path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return dict(make_files(tmp_path_factory.mktemp("sets")))


def samples(files):
    """Where each sample is kept, then its u and v in wavelengths, its frequency and its weight."""
    for ms, file in enumerate(files.values()):
        for number, block in enumerate(file.blocks):
            uvw, frequencies = block.uvw[...], file.observation.windows[block.window].frequencies
            for (row, channel), weight in np.ndenumerate(block.weight[...]):
                u, v = uvw[row, :2] * frequencies[channel] / C
                yield ((ms, number), row, channel), u, v, frequencies[channel], float(weight)


def by_definition(files, cell, scheme, robust=0, taper=0):
    cells, density = {}, defaultdict(float)
    for place, u, v, _, weight in samples(files):
        if max(abs(u), abs(v)) * cell <= 0.5 and weight:
            sign = math.copysign(1, v)
            cells[place] = math.floor(sign * u * WIDTH * cell), math.floor(sign * v * HEIGHT * cell)
            density[cells[place]] += weight
    f_squared = (5 * 10**-robust) ** 2 * sum(density.values()) / sum(value**2 for value in density.values())
    for place, u, v, _, weight in samples(files):
        total = density[cells.get(place)]
        divisor = {"natural": 1, "uniform": total, "briggs": 1 + f_squared * total}[scheme]
        gaussian = math.exp(-((math.pi * taper) ** 2) * (u * u + v * v) / (4 * math.log(2)))
        yield weight / divisor * gaussian if place in cells else 0


def check(files, output, cell, scheme, robust, taper, *flags):
    flags = [*flags, f"--image-size=[{WIDTH}, {HEIGHT}]", f"--image-cell={cell}rad", f"--weighting-scheme={scheme}"]
    found = weigh(
        files, output, *flags, f"--weighting-robust={robust}", *[f"--weighting-taper={taper}rad"] * bool(taper)
    )
    stored = {(block.ms, block.block): block.weight[...] for block in found.blocks}
    weights = [stored[key][row, channel] if key in stored else own for (key, row, channel), *_, own in samples(files)]
    expected = np.array(list(by_definition(files, cell, scheme, robust, taper)))
    np.testing.assert_allclose(weights, expected, rtol=2e-6, atol=1e-37)
    frequencies = [sample[3] for sample in samples(files)]
    assert found.bands.mean_frequency == pytest.approx(np.average(frequencies, weights=expected), rel=1e-7)
    return found, expected


@pytest.mark.parametrize(
    ("scheme", "robust", "taper", "cell"),
    [
        ("uniform", 0, 0, 1e-4),
        ("briggs", -0.5, 0, 1e-4),
        ("briggs", 1, 1e-3, 8e-4),
        ("natural", 0, 1e-3, 1e-4),
        ("natural", 0, 0, 8e-4),
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_weights_follow_their_definition(files, tmp_path, monkeypatch, scheme, robust, taper, cell, threads):
    monkeypatch.setattr(density, "_STRIP_CELLS", 50)
    _, expected = check(files, tmp_path / "w.h5", cell, scheme, robust, taper, "--threads", threads, "--image-bands=1")
    usable = sum(sample[-1] > 0 for sample in samples(files))
    lost = usable - int(np.count_nonzero(expected))
    assert (lost > 0) == (cell > 1e-4)
    assert [message.startswith(f"{lost} of the {usable} usable") for message in log.record.warnings] == [True] * (
        lost > 0
    )


@pytest.mark.parametrize("scheme", ["uniform", "briggs"])
@pytest.mark.parametrize("scales", [(1e-13, 1e-13), (1e30, 1e30), (1e-13, 1e30)])
def test_weights_of_any_size(tmp_path, scheme, scales):
    check(dict(make_files(tmp_path, scales)), tmp_path / "w.h5", 1e-4, scheme, 0, 0)


def test_natural_weights_store_nothing(files, tmp_path):
    found, _ = check(files, tmp_path / "w.h5", 1e-4, "natural", 0, 0)
    assert found.blocks == []
    assert found.block_rows.tolist() == [block.rows.shape[0] for file in files.values() for block in file.blocks]


def test_the_cell_that_a_warning_suggests_keeps_every_sample(files, tmp_path):
    weigh(files, tmp_path / "w.h5", "--image-size=64", "--image-cell=8e-4rad", "--image-bands=1")
    cell = log.record.warnings[0].split("image.cell of ")[1].split()[0]
    weigh(files, tmp_path / "w.h5", "--image-size=64", f"--image-cell={cell}", "--image-bands=1")
    assert not log.record.warnings


def window(frequencies):
    return Window(0, frequencies, np.gradient(frequencies), np.arange(len(frequencies)))


@pytest.mark.parametrize("channels", [29, 819])
@pytest.mark.parametrize("count", [2, 3, 7, 10])
def test_every_channel_is_in_exactly_one_band(channels, count):
    frequencies = 1.2e8 + 48828.125 * np.arange(channels)
    bands = divide_into_bands([window(frequencies)], count).weighted(np.ones(channels))
    sizes = bands.membership.sum(0)
    assert (bands.membership.sum(1) == 1).all()
    assert (len(sizes), sizes.min(), sizes.max()) == (count, channels // count, math.ceil(channels / count))
    assert (bands.edges[bands.band, 0] - 1 <= frequencies).all()
    assert (frequencies < bands.edges[bands.band, 1]).all()


@pytest.mark.parametrize(
    ("low", "high", "channels", "count"), [(140, 141, 64, 1), (140, 152, 64, 2), (120, 168, 64, 3), (30, 90, 3, 3)]
)
def test_automatic_bands_follow_the_fractional_bandwidth(low, high, channels, count):
    assert len(divide_into_bands([window(1e6 * np.linspace(low, high, channels))], None)) == count


def test_empty_bands_are_named_and_left_out(tmp_path):
    flag = (np.arange(24) // 8 == 1)[:, None]
    ingest(make_ms(tmp_path / "a.ms", windows=[121e6 + 2e6 * np.arange(24)], flag=flag), tmp_path / "v.h5")
    bands = weigh(
        [tmp_path / "v.h5"],
        tmp_path / "w.h5",
        "--image-size=64",
        "--image-cell=9arcsec",
        "--image-bands=6",
        "--weighting-scheme=natural",
    ).bands
    assert bands.band.tolist() == np.repeat([0, 1, -1, -1, 2, 3], 4).tolist()
    assert bands.centres == pytest.approx([124e6, 132e6, 156e6, 164e6])
    assert "Bands 2 (136 to 144 MHz), 3 (144 to 152 MHz) are empty" in log.record.warnings[0]


def test_runs_that_cannot_be_imaged_are_refused(tmp_path, capsys):
    two_hands, flagged = make_ms(tmp_path / "a.ms", correlations=("RR", "LL")), make_ms(tmp_path / "b.ms", flag=True)
    good, empty, moved, bare = (tmp_path / f"{name}.h5" for name in ("good", "empty", "moved", "bare"))
    ingest(two_hands, good)
    ingest(two_hands, moved, "--image-centre=[150deg, 51deg]")
    ingest(two_hands, bare, "--coordinates-only")
    ingest(flagged, empty, "--centre-of", two_hands)
    common = "--output", tmp_path / "w.h5", "--image-size=64", "--image-cell=9arcsec"

    def message(paths, *flags):
        return refusal(capsys, main, "--visibilities", *paths, *common, *flags)

    assert "RR LL, which do not give Q or U" in message([good], "--image-stokes=IQUV")
    assert "Dec 51.0" in message([good, moved])
    assert "only coordinates" in message([bare])
    assert "b.ms: every selected cross-correlation is flagged" in message([empty, empty])
    assert "too coarse for every sample" in message([good], "--image-cell=20deg")
    assert "weighting.taper is so wide" in message([good], "--weighting-taper=90deg")
    assert not (tmp_path / "w.h5").exists()
    assert main(["--visibilities", empty, good, *common, "--image-stokes=IV"]) == 0
