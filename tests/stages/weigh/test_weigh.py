"""Imaging weights against their definitions, worked out one sample at a time."""

import math
from collections import defaultdict

import numpy as np
import pytest

from facetflow.stages.core.products.bands import divide_into_bands
from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.weigh import cap, density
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


def tukey(inside, width):
    return float(inside >= width) if not 0 < inside < width else math.sin(math.pi / 2 * inside / width) ** 2


def cell_factors(density, scheme, robust, cap, half):
    f_squared = (5 * 10**-robust) ** 2 * sum(density.values()) / sum(value**2 for value in density.values())
    factors = {
        at: 1 / {"natural": 1, "uniform": total, "briggs": 1 + f_squared * total}[scheme]
        for at, total in density.items()
    }
    capped = {}
    for (x, y), factor in factors.items() if cap else ():
        near = [factors.get((x + i, y + j)) for i in range(-half, half) for j in range(-half, half)]
        capped[x, y] = min(factor, cap * np.mean(list(filter(None, near))))
    return factors | capped


def by_definition(files, cell, scheme, robust, taper, *, cap=0, half=8, split=0, wider=1, inner=(0, 0), outer=None):
    cells, densities = {}, defaultdict(lambda: defaultdict(float))
    for place, u, v, frequency, weight in samples(files):
        if max(abs(u), abs(v)) * cell <= 0.5 and weight:
            scale = math.copysign(cell / wider, v)
            cells[place] = math.floor(u * WIDTH * scale), math.floor(v * HEIGHT * scale)
            densities[np.digitize(frequency, np.atleast_1d(split))][cells[place]] += weight
    factors = {band: cell_factors(density, scheme, robust, cap, half) for band, density in densities.items()}
    for place, u, v, frequency, weight in samples(files):
        r = math.hypot(u, v)
        weight *= math.exp(-((math.pi * taper * r) ** 2) / (4 * math.log(2))) * tukey(r - inner[0], inner[1] - inner[0])
        weight *= tukey(outer[1] - r, outer[1] - outer[0]) if outer else 1
        yield weight * factors[np.digitize(frequency, np.atleast_1d(split))][cells[place]] if place in cells else 0


def check(files, output, cell, scheme, robust, taper, *flags, **more):
    flags = [*flags, f"--image-size=[{WIDTH}, {HEIGHT}]", f"--image-cell={cell}rad", f"--weighting-scheme={scheme}"]
    found = weigh(
        files, output, *flags, f"--weighting-robust={robust}", *[f"--weighting-taper={taper}rad"] * bool(taper)
    )
    stored = {(block.ms, block.block): block.weight[...] for block in found.blocks}
    weights = [stored[key][row, channel] if key in stored else own for (key, row, channel), *_, own in samples(files)]
    expected = np.array(list(by_definition(files, cell, scheme, robust, taper, **more)))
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


PER_BAND = ["--weighting-per-band=true", "--image-band-edges=[130MHz, 155MHz]"]


@pytest.mark.parametrize(
    ("flags", "more"),
    [
        (["--weighting-tukey-inner=[200lambda, 600lambda]"], {"inner": (200, 600)}),
        (["--weighting-tukey-inner=[300lambda, 300lambda]"], {"inner": (300, 300)}),
        (["--weighting-tukey-outer=[0.5klambda, 1klambda]"], {"outer": (500, 1000)}),
        (["--weighting-cap=1.5"], {"cap": 1.5}),
        (["--weighting-cap=1.2", "--weighting-cap-window=4", "--threads=2"], {"cap": 1.2, "half": 2}),
        (["--weighting-super-uniform=2.5"], {"wider": 2.5}),
        (["--weighting-super-uniform=0.4"], {"wider": 0.4}),
        ([*PER_BAND, "--threads=1"], {"split": [130e6, 155e6]}),
        ([*PER_BAND, "--threads=2"], {"split": [130e6, 155e6]}),
        ([*PER_BAND, "--memory=100MB", "--weighting-cap=1.5"], {"split": [130e6, 155e6], "cap": 1.5}),
    ],
)
@pytest.mark.parametrize("scheme", ["uniform", "briggs"])
def test_tapers_the_cap_and_weights_by_band(files, tmp_path, monkeypatch, scheme, flags, more):
    monkeypatch.setattr(cap, "_STRIP_CELLS", 50)
    _, expected = check(files, tmp_path / "w.h5", 2e-4, scheme, -1, 0, *flags, **more)
    plain = np.array(list(by_definition(files, 2e-4, scheme, -1, 0)))
    assert np.mean(abs(expected - plain) > 0.01 * plain) > 0.01
    assert [path.name for path in tmp_path.iterdir()] == ["w.h5"]


def test_a_taper_in_metres_is_the_same_in_every_channel(files, tmp_path):
    flags = "--image-size=64", "--image-cell=1e-4rad", "--weighting-scheme=natural"
    found = weigh(files, tmp_path / "w.h5", *flags, "--weighting-tukey-outer=[500m, 2km]").blocks[0]
    block = next(iter(files.values())).blocks[0]
    taper = [[tukey(2000 - math.hypot(u, v), 1500)] for u, v, _ in block.uvw[...]]
    np.testing.assert_allclose(found.weight[...], block.weight[...] * taper, rtol=1e-6)


def test_what_a_taper_removes_is_not_lost_to_the_cell(files, tmp_path):
    flags = "--weighting-tukey-outer=[400lambda, 600lambda]", "--image-bands=1"
    check(files, tmp_path / "w.h5", 8e-4, "briggs", 0, 0, *flags, outer=(400, 600))
    assert not log.record.warnings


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


GAPPED = [window(1e6 * np.array(part, float)) for part in ([100, 101, 102], [110, 111], [102, 103], [130, 131])]


@pytest.mark.parametrize(
    ("count", "rule", "splits", "sizes", "edges"),
    [
        (3, "channels", None, [2, 3, 3], [[99.5, 101.5], [101.5, 110.5], [110.5, 131.5]]),
        (3, "gaps", None, [4, 2, 2], [[99.5, 103.5], [109.5, 111.5], [129.5, 131.5]]),
        (None, "width", [120, 102], [2, 4, 2], [[99.5, 101.5], [101.5, 111.5], [129.5, 131.5]]),
        (None, "width", [90, 105, 140], [4, 4], [[99.5, 103.5], [109.5, 131.5]]),
        (None, "width", [90, 140], [8], [[99.5, 131.5]]),
        (None, "channels", [115, 120], [6, 0, 2], [[99.5, 111.5], [115, 120], [129.5, 131.5]]),
        (3, "channels", [105], [4, 2, 2], [[99.5, 103.5], [109.5, 111.5], [129.5, 131.5]]),
    ],
)
def test_bands_by_count_gap_or_list(count, rule, splits, sizes, edges):
    division = divide_into_bands(GAPPED, count, rule, splits and [1e6 * split for split in splits])
    assert division.band.tolist() == np.repeat(np.arange(len(sizes)), sizes).tolist()
    assert (division.edges / 1e6).tolist() == edges


@pytest.mark.parametrize(
    ("count", "splits", "message"),
    [(9, None, "only 8 channels"), (2, [105e6, 120e6], "makes 3 parts"), (None, [105.0], "run from 100 to 131 MHz")],
)
def test_bands_that_cannot_be_made(count, splits, message):
    with pytest.raises(InputError, match=message):
        divide_into_bands(GAPPED, count, "channels", splits)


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
    coarse = "--visibilities", good, *common[:-1], "--image-cell=20deg"
    assert "too coarse for every sample" in refusal(capsys, main, *coarse)
    assert "weighting.taper is so wide" in message([good], "--weighting-taper=90deg")
    assert "under weighting.tukey_inner" in message([good], "--weighting-tukey-inner=[90km, 99km]")
    assert "both must be lengths" in message([good], "--weighting-tukey-inner=[1m, 99lambda]")
    assert not (tmp_path / "w.h5").exists()
    assert main(["--visibilities", empty, good, *common, "--image-stokes=IV"]) == 0
