"""Solutions and beams through the whole chain of stages, against direct sums, DP3 and known skies."""

import json
import shutil
from importlib import import_module
from importlib.util import find_spec

import h5py
import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.verdict import Verdict
from support.dp3 import dp3, needs_dp3
from support.jones import (
    LABELS,
    C,
    as_matrices,
    beam_on_sky,
    parallactic_angle,
    squinted,
    turned,
    write_beam,
    write_h5parm,
    write_killms,
)
from support.measurement_sets import CENTRE, fringe, get_column, make_ms, put_column

GRID = ImageGrid(192, 192, np.radians(50 / 3600), CENTRE)
CHANNELS = np.linspace(140e6, 160e6, 6)
ANTENNAS = [f"ST{number:03d}" for number in range(12)]
PIXELS = np.array([[48, 48], [144, 48], [48, 144]])  # also the centres of a 2 x 2 grid, to half a pixel
LM = np.stack(GRID.lm(*PIXELS.T), -1)
FLUXES = np.array([[2.0, 0.4, -0.3, 0.1], [1.0, -0.2, 0.1, -0.15], [0.7, 0.0, 0.0, 0.0]])
DIRECTIONS = {f"[p{number}]": CENTRE.radec(lm + 1e-3) for number, lm in enumerate(LM)}


class Run:
    """Calls stages in this process, each with those of the settings that it takes."""

    def __init__(self, folder, ms, **settings):
        self.folder, self.ms = folder, ms
        self.settings = {"image.size": GRID.width, "image.cell": "50arcsec"}
        self.settings |= {key.replace("_", ".", 1): value for key, value in settings.items()}
        folder.mkdir(exist_ok=True)
        self.stage("ingest", "--ms", ms, "--output", folder / "vis.h5")
        self.stage("tessellate", *self.files("visibilities"), "--output", folder / "facets.h5")
        self.stage("compute_jones", *self.files("visibilities", "facets"), "--output", folder / "jones.h5")

    def files(self, *names):
        return [word for name in names for word in (f"--{name}", self.folder / f"{name.replace('ibilities', '')}.h5")]

    def stage(self, name, *words):
        main = import_module(f"facetflow.stages.{name}.cli").main
        flags = [
            f"--{key.replace('.', '-').replace('_', '-')}={value if isinstance(value, str) else json.dumps(value)}"
            for key, value in self.settings.items()
            if key in main.declared()
        ]
        assert main([*words, *flags]) == 0

    def predict(self, sky):
        inputs = self.files("visibilities", "jones", "facets")
        self.stage("degrid_predict", *inputs, "--model", sky, "--column", "MODEL_DATA")
        return get_column(self.ms, "MODEL_DATA")

    def image(self, name, cycles=0):
        """(stokes, y, x) of one of the delivered images."""
        folder, shared = self.folder, self.files("jones", "facets")
        data = [*self.files("visibilities"), *shared]
        self.stage("weigh", *self.files("visibilities"), "--output", folder / "weights.h5")
        self.stage("build_psf", *data, *self.files("weights"), "--output", folder / "psfs.h5")
        residuals, previous, cleaned = [], [], []
        for cycle in range(cycles + 1):
            cube, model, verdict = (folder / f"{part}{cycle}" for part in ("cube", "model", "verdict"))
            self.stage("grid_facets", *data, *self.files("weights"), *residuals, "--output", folder / "tiles.h5")
            self.stage("normalize", "--facet-images", folder / "tiles.h5", *self.files("facets"), "--output", cube)
            if not cycles:
                break
            last = ["--assess-only"] * (cycle == cycles)
            outputs = "--model", model, "--verdict", verdict
            self.stage("deconvolve", "--cube", cube, *self.files("psfs"), *shared, *previous, *outputs, *last)
            if not (judged := Verdict.read(verdict)).go_on:
                cleaned = ["--residual", judged.best.cube, "--model", model]
                break
            self.stage("degrid_predict", *data, "--model", model, "--output", folder / "residuals.h5")
            residuals, previous = self.files("residuals"), ["--previous", verdict]
        self.stage("restore", "--dirty", folder / "cube0", *cleaned, *self.files("psfs"), *shared, "--output", folder)
        pixels = fits.getdata(folder / "images" / f"{name}.fits")
        return pixels.reshape(-1, *pixels.shape[-2:])


def observe(folder, feeds="linear", **layout):
    layout = {"dumps": 12, "interval": 60} | layout
    return make_ms(folder / "obs.ms", windows=[CHANNELS], correlations=LABELS[feeds], antennas=len(ANTENNAS), **layout)


def write_sky(path, lm=LM, fluxes=FLUXES):
    lines = ["Format = Name, Type, Patch, Ra, Dec, I, Q, U, V"]
    for number, ((ra, dec), flux) in enumerate(zip(CENTRE.radec(lm), fluxes)):
        position = f"{ra:.15f}rad, {dec:.15f}rad"
        lines += [f", , p{number}, {position}", f"s{number}, POINT, p{number}, {position}, {', '.join(map(str, flux))}"]
    path.write_text("\n".join(lines) + "\n")
    return path


def direct_sum(ms, jones, feeds="linear", lm=LM):
    """(row, chan, 4) from `jones`, which is (source, time, chan, antenna, 2, 2)."""
    slots = np.unique(get_column(ms, "TIME"), return_inverse=True)[1]
    uvw, p, q = (get_column(ms, name) for name in ("UVW", "ANTENNA1", "ANTENNA2"))
    total = 0
    for own, (l, m), (i, sq, u, v) in zip(jones, lm, FLUXES):
        if feeds == "linear":
            sky = np.array([[i + sq, u + 1j * v], [u - 1j * v, i - sq]])
        else:
            sky = np.array([[i + v, sq + 1j * u], [sq - 1j * u, i - v]])
        seen = own[slots, :, p] @ sky @ own[slots, :, q].conj().swapaxes(-1, -2)
        total = total + seen * fringe(uvw, CHANNELS, l, m)[..., None, None]
    return total.reshape(len(uvw), len(CHANNELS), 4)


def draw_solutions(ms, path, kind, feeds="linear"):
    """Writes an H5parm of 3 times and 2 frequencies, and returns the matrices for `direct_sum`."""
    rng, times = np.random.default_rng(3), np.unique(get_column(ms, "TIME"))
    axes = {"time": times.reshape(3, -1).mean(1), "freq": CHANNELS.reshape(2, -1).mean(1), "ant": ANTENNAS}
    axes["dir"], shape = list(DIRECTIONS), (3, 2, len(ANTENNAS), len(DIRECTIONS))

    def by_sample(values):
        return np.moveaxis(values.repeat(len(times) // 3, 0).repeat(len(CHANNELS) // 2, 1), 3, 0)

    if kind in ("scalar", "diagonal", "full"):
        labels = {"scalar": ["I"], "diagonal": LABELS[feeds][::3], "full": LABELS[feeds]}[kind]
        gains = rng.uniform(0.8, 1.2, (*shape, len(labels))) * np.exp(1j * rng.normal(size=(*shape, len(labels))))
        if kind == "full":  # 10% leakage, most of it common to the antennas so that it does not average away
            leakage = 0.1 * np.exp(1j * (rng.uniform(0, 7, (shape[3], 2)) + 0.3 * rng.normal(size=(*shape, 2))))
            gains[..., 1:3] = gains[..., ::3] * leakage
        axes["pol"] = labels
        tables = {"amplitude000": ("amplitude", axes, np.abs(gains)), "phase000": ("phase", axes, np.angle(gains))}
        jones = as_matrices(by_sample(gains))
    else:
        values = rng.normal(size=shape) * {"tec": 0.3, "clock": 2e-8, "rotationmeasure": 0.3, "rotation": 1}[kind]
        values[:, 1] = values[:, 0]
        tables = {f"{kind}000": (kind, axes | {"freq": [150e6]}, values[:, :1])}
        value, nu = by_sample(values), CHANNELS[:, None]
        if kind in ("tec", "clock"):
            phase = -8.44797245e9 * value / nu if kind == "tec" else 2 * np.pi * nu * value
            jones = as_matrices(np.exp(1j * phase)[..., None])
        else:
            to_feeds = np.eye(2) if feeds == "linear" else np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
            jones = to_feeds @ turned(value * (C / nu) ** 2 if kind != "rotation" else value) @ to_feeds.conj().T
    write_h5parm(path, tables, DIRECTIONS)
    return jones


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("kind", "feeds"),
    [(kind, "linear") for kind in ("scalar", "diagonal", "full", "tec", "clock", "rotationmeasure")]
    + [(kind, "circular") for kind in ("diagonal", "full", "rotation", "rotationmeasure")],
)
def test_a_predicted_column_is_the_direct_sum(tmp_path, kind, feeds):
    ms = observe(tmp_path, feeds)
    jones = draw_solutions(ms, tmp_path / "gains.h5", kind, feeds)
    predicted = Run(tmp_path, ms, solutions=str(tmp_path / "gains.h5")).predict(write_sky(tmp_path / "sky.txt"))
    assert relative_error(predicted, direct_sum(ms, jones, feeds)) < 2e-4


@needs_dp3
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        ("diagonal", ["steps=[a,p]", "a.correction=amplitude000", "p.correction=phase000", "correction=phase000"]),
        ("full", ["correction=fulljones", "soltab=[amplitude000,phase000]"]),
        ("tec", ["correction=tec000"]),
        ("rotationmeasure", ["correction=rotationmeasure000"]),
    ],
)
def test_a_predicted_column_is_dp3s(tmp_path, kind, keys):
    ms = observe(tmp_path)
    draw_solutions(ms, tmp_path / "gains.h5", kind)
    predicted = Run(tmp_path, ms, solutions=str(tmp_path / "gains.h5")).predict(write_sky(tmp_path / "sky.txt"))
    total = 0
    for patch in DIRECTIONS:
        words = ["steps=[predict]", "predict.sourcedb=sky.txt"]
        words += [f"predict.sources={patch}", *(f"predict.applycal.{key}" for key in ["parmdb=gains.h5", *keys])]
        dp3(tmp_path / "obs.ms", *words)
        total = total + get_column(ms, "DATA")
    assert relative_error(predicted, total) < 2e-4


def test_killms_and_h5parm_give_one_image(tmp_path):
    ms = observe(tmp_path)
    jones = draw_solutions(ms, tmp_path / "gains.h5", "diagonal")
    put_column(ms, "DATA", direct_sum(ms, jones))
    times = np.unique(get_column(ms, "TIME"))
    slots, domains = times[::4, None] + [-30, 210], CHANNELS[::3, None] + [-2e6, 10e6]
    gains = np.moveaxis(jones[:, ::4, ::3], 0, 3)
    write_killms(ms / "killMS.gains.sols.npz", gains, slots, domains, ANTENNAS, list(DIRECTIONS.values()))
    first, second = (
        Run(tmp_path / name, ms, solutions=file).image("dirty.int")[0]
        for name, file in (("a", str(tmp_path / "gains.h5")), ("b", "gains"))
    )
    assert np.abs(first - second).max() < 2e-4 * first.max()
    assert np.unravel_index(first.argmax(), first.shape) == tuple(PIXELS[0, ::-1])


def test_a_direction_with_no_solutions_is_blank_and_the_others_are_unharmed(tmp_path):
    ms = observe(tmp_path)
    put_column(ms, "DATA", direct_sum(ms, draw_solutions(ms, path := tmp_path / "gains.h5", "scalar")))
    whole = Run(tmp_path / "a", ms, solutions=str(path)).image("dirty.int")[0]
    with h5py.File(path, "a") as file:
        file["sol000/phase000/weight"][:, :, :, 1] = 0
    holed = Run(tmp_path / "b", ms, solutions=str(path)).image("dirty.int")[0]
    facets = Facets.read(tmp_path / "b" / "facets.h5")
    lost = facets.labels(GRID.box) == facets.at(*PIXELS[1])
    assert np.array_equal(np.isnan(holed), lost)
    np.testing.assert_allclose(holed[~lost], whole[~lost], atol=2e-4 * whole.max())


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_sources_at_facet_centres_are_seen_through_the_turning_beam(tmp_path, feeds):
    ms = observe(tmp_path, feeds, dumps=60, span=6 * 3600)
    files = write_beam(tmp_path, squinted, np.linspace(138e6, 162e6, 5), letters="xy" if feeds == "linear" else "rl")
    run = Run(tmp_path, ms, beam_model="fits", beam_files=files, facets_grid=2, beam_angle_step="1deg")
    lm = CENTRE.lmn(Facets.read(tmp_path / "facets.h5").centres[:3])[:, :2]
    predicted = run.predict(write_sky(tmp_path / "sky.txt", lm))

    times, site = np.unique(get_column(ms, "TIME")), get_column(ms / "ANTENNA", "POSITION")[0]
    turning, still = (
        direct_sum(ms, beam_on_sky(squinted, lm, angles, CHANNELS)[:, :, :, None].repeat(len(ANTENNAS), 3), feeds, lm)
        for angles in (parallactic_angle(times, site, CENTRE), 0 * times)
    )
    assert relative_error(predicted, turning) < 0.01
    assert relative_error(still, turning) > 0.1


def test_sources_far_from_their_facets_centres_go_in_and_come_out_as_the_true_sky(tmp_path):
    def pattern(l, m, frequency):
        return squinted(l, m, frequency, width=0.04, squint=0, leakage=0)

    ms = observe(tmp_path, dumps=24, span=6 * 3600)
    pixels = np.array([[30, 60], [130, 30], [62, 130]])
    lm = np.stack(GRID.lm(*pixels.T), -1)
    jones = beam_on_sky(pattern, lm, np.zeros(24), CHANNELS)[:, :, :, None].repeat(len(ANTENNAS), 3)
    put_column(ms, "DATA", data := direct_sum(ms, jones, lm=lm))
    files = write_beam(tmp_path, pattern, np.linspace(138e6, 162e6, 5), reach=0.05)
    settings = {"facets_grid": 3, "image_bands": 2, "deconvolve_threshold": "1mJy"}
    run = Run(tmp_path, ms, beam_model="fits", beam_files=files, **settings)

    assert relative_error(run.predict(write_sky(tmp_path / "sky.txt", lm)), data) < 1e-3
    restored = run.image("restored.int", cycles=6)[0]
    np.testing.assert_allclose(restored[pixels[:, 1], pixels[:, 0]], FLUXES[:, 0], rtol=0.01)


@pytest.mark.parametrize("feeds", ["linear", "circular"])
def test_polarised_sources_come_back_through_leakage(tmp_path, feeds):
    ms = observe(tmp_path, feeds, dumps=24, span=6 * 3600)
    put_column(ms, "DATA", direct_sum(ms, draw_solutions(ms, tmp_path / "gains.h5", "full", feeds), feeds))
    run = Run(tmp_path, ms, solutions=str(tmp_path / "gains.h5"), image_stokes="IQUV", deconvolve_threshold="2mJy")
    found = run.image("restored.int", cycles=8)[:, PIXELS[:, 1], PIXELS[:, 0]].T
    assert np.all(np.abs(found - FLUXES) < 0.01 * FLUXES[:, :1])


@pytest.mark.skipif(not find_spec("everybeam"), reason="everybeam is not installed")
def test_3c48_is_imaged_with_its_beam_and_its_solutions(tmp_path, shared, real_ms):
    ms = shutil.copytree(real_ms("lofar_hba_3c48"), tmp_path / "obs.ms")
    solutions = str(shared / "data" / "h5parm" / "lofar_3c48_4dir_phase.h5")
    settings = {"image_size": 128, "image_cell": "20arcsec", "data_column": "DATA", "beam_model": "lofar"}
    run = Run(tmp_path / "a", ms, solutions=solutions, **settings)
    assert np.isfinite(run.image("dirty.int")).all()

    grid = Facets.read(run.folder / "facets.h5").grid
    ra, dec = grid.centre.radec(grid.lm(90, 40))
    (sky := tmp_path / "sky.txt").write_text(f"Format = Name, Type, Ra, Dec, I\ns, POINT, {ra}rad, {dec}rad, 3\n")
    put_column(ms, "DATA", run.predict(sky))
    assert Run(tmp_path / "b", ms, solutions=solutions, **settings).image("dirty.int")[0, 40, 90] == pytest.approx(
        3, rel=2e-3
    )
