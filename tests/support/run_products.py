"""The products of a small run, written directly, for testing the stages that follow gridding."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.spectra import model_frequencies
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, Psf, Psfs, Response
from facetflow.stages.core.products.jones import BeamPower, Jones
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.products.verdict import Cycle, Verdict
from facetflow.stages.core.products.weights import Bands
from facetflow.stages.restore.cli import main as restore

ARCSEC = np.pi / 648000
GRID = ImageGrid(96, 81, 10 * ARCSEC, Direction(2.0, 0.8))
CHANNELS = np.linspace(120e6, 180e6, 6)
CHANNEL_WEIGHTS = np.array([1.0, 2, 1, 3, 1, 4])
BANDS = Bands(
    CHANNELS, CHANNEL_WEIGHTS, np.repeat([0, 1], 3), np.array([0, 2]), np.array([[114e6, 150e6], [150e6, 186e6]])
)
FREQUENCY = np.average(CHANNELS, weights=CHANNEL_WEIGHTS)


def gaussian(shape, major, minor, angle_deg, centre=None):
    """Peak 1, with FWHMs in pixels; the major axis runs from north (up) through east (left)."""
    y0, x0 = centre or (shape[0] // 2, shape[1] // 2)
    y, x = np.indices(shape)
    offset = ((y - y0) + 1j * (x0 - x)) * np.exp(-1j * np.radians(angle_deg))
    return 0.5 ** ((2 * offset.real / major) ** 2 + (2 * offset.imag / minor) ** 2)


def signatures_of(coupling):
    """For two facets."""
    return np.array([[1, 0], [coupling, np.sqrt(1 - coupling**2)]], np.float32)


def two_facets(grid=GRID, blend=0.0):
    """The left third and the rest, each as far as the horizon."""
    y, x = np.indices(grid.shape)
    visible, split = np.hypot(*grid.lm(x, y)) < 1, grid.width // 3
    runs = [
        (row, columns[0], columns[-1] + 1, facet)
        for row in range(grid.height)
        for facet in (0, 1)
        if len(columns := np.flatnonzero(visible[row] & ((x[row] >= split) == facet)))
    ]
    centres = grid.centre.radec(np.stack(grid.lm([split // 2, 2 * split], [grid.height // 2] * 2), -1))
    edges = [(-0.5, split - 0.5), (split - 0.5, grid.width - 0.5)]
    top = grid.height - 0.5
    outlines = [np.array([[left, -0.5], [right, -0.5], [right, top], [left, top]]) for left, right in edges]
    return Facets(grid, centres, centres, ("east", "west"), outlines, np.array(runs, np.int32), blend)


def response_of(gains):
    """From each facet's |M|, (facet,) or (facet, chan); 0 stands for no solution."""
    gains = np.broadcast_to(np.reshape(gains, (2, -1)), (2, len(CHANNELS)))
    return Response(BANDS, CHANNEL_WEIGHTS * (gains > 0), CHANNEL_WEIGHTS * gains**2)


def model_of(x, y, spectra, grid=GRID, stokes="I"):
    """`spectra` maps frequencies to (pixel, stokes, freq)."""
    nodes = model_frequencies(CHANNELS, 2)
    return Model(grid, stokes, nodes, np.array(x, np.int32), np.array(y, np.int32), spectra(nodes), False)


def sources_model(x, y, shapes, spectra, grid=GRID, stokes="I"):
    """Like `model_of`, at any position, with shapes (source, 3) in pixels and radians."""
    empty = Model.empty(grid, stokes, model_frequencies(CHANNELS, 2))
    return empty.with_sources(Sources(x, y, shapes, spectra(empty.frequencies), np.zeros(len(x), bool)))


def power_laws(flux, alpha):
    """For `model_of`, from fluxes (pixel,) or (pixel, stokes) at FREQUENCY."""
    flux = np.reshape(flux, (len(alpha), -1, 1))
    return lambda frequencies: flux * (frequencies / FREQUENCY) ** np.reshape(alpha, (-1, 1, 1))


@dataclass
class RunProducts:
    folder: Path
    facets: Facets
    dirty: np.ndarray
    residual: np.ndarray
    flags: list

    def restore(self, *more):
        return restore([*self.flags, "--output", self.folder / "out", "--threads", 1, *more])

    def image(self, name):
        return self.folder / "out" / "images" / f"{name}.fits"


def write_run(
    folder, *, grid=GRID, stokes="I", gains=(0.5, 2.0), model=None, beam=None, psf=None, blend=0.0, threshold=0.01
):
    """Cubes of faint noise, and a PSF of 5 by 3 pixels at 30 degrees. `beam` maps (x, y, frequency) to |M|."""
    facets, rng = two_facets(grid, blend), np.random.default_rng(5)
    dirty, residual = rng.normal(0, 1e-3, (2, 2, len(stokes), *grid.shape)).astype(np.float32)
    gains, power = np.reshape(gains, (2, -1)), None
    if beam:
        x, y = np.linspace(0, grid.width - 1, 48), np.linspace(0, grid.height - 1, 48)
        centres = grid.xy(*grid.centre.lmn(facets.centres).T[:2])
        at_facets = beam(*centres, CHANNELS[:, None])
        smooth = beam(x, y[:, None], CHANNELS[:, None, None])
        gains, power = gains * at_facets.T, BeamPower(CHANNELS, x, y, smooth**2, at_facets**2, 1.0)
    psf = np.broadcast_to(gaussian((41, 41), 5, 3, 30) if psf is None else psf, (2, 41, 41)).astype(np.float32)
    cube = Cube(grid, stokes, 1, response_of(gains), dirty)
    beside = [Psf(facet, x, grid.height / 2, psf) for facet, x in enumerate([10.0, 60.0])]
    products = {
        "facets": facets,
        "dirty": cube,
        "psfs": Psfs(grid, 0, 1, 1, beside, psf),
        "jones": Jones([], "obs.ms", facets.centres, power),
    }
    flags = []
    if model is not None:
        products |= {"model": model, "residual": replace(cube, pixels=residual)}
        cycle = Cycle(0, 1.0, 0.1, 0.1, 0.0, 0, 1, "stopped", folder / "dirty.h5", None, None)
        Verdict(False, "done", 0, 0, (cycle,), 0, threshold).write(folder / "verdict.json")
        flags += ["--verdict", folder / "verdict.json"]
    for name, product in products.items():
        product.write(folder / f"{name}.h5")
        flags += [f"--{name}", folder / f"{name}.h5"]
    return RunProducts(folder, facets, dirty, residual, flags)
