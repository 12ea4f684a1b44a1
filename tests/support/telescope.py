"""An ideal array whose samples lie on a uv grid, so that major cycles are exact and take milliseconds."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.products.images import Cube, Margin, Noise, Psf, Psfs, Response
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.products.weights import Bands
from facetflow.stages.deconvolve.cli import main
from support.run_products import ARCSEC, signatures_of, two_facets

CHANNELS = np.linspace(120e6, 180e6, 6)
FREQUENCY = 150e6


def power_law(flux, index):
    return flux * (CHANNELS / FREQUENCY) ** index


@dataclass
class Source:
    x: float
    y: float
    spectra: np.ndarray  # (chan,) or (stokes, chan)
    width: float = 0.0  # FWHM in pixels
    minor: float | None = None  # if it is not round
    angle: float = 0.0  # radians from north through east


@dataclass
class Telescope:
    """Two facets that share one PSF, about 4 pixels wide."""

    folder: Path
    sources: list[Source]
    size: tuple[int, int] = (100, 90)
    stokes: str = "I"
    bands: int = 3
    noise: float = 0.0  # in the wide-band image
    channels: np.ndarray = field(default_factory=CHANNELS.copy)
    gains: np.ndarray | float = 1.0  # (chan,) |M| in both facets
    weight: np.ndarray | float = 1.0  # (chan,) of the data
    gain_error: float = 0.0  # rms of an unmodelled complex factor on each uv cell
    error_cells: float = 0.0  # over which that factor is smooth, so that its artefacts stay near a source
    left_phase: float = 0.0  # rms of a known phase on each uv cell, in the left facet only
    smearing: float = 1.0  # what is left of every sample
    stamp_factor: float = 1.0  # makes the stamps wrong
    reach: int = 1000
    fill: float = 0.3  # of the uv plane
    resolution: float = 1.0  # widens the PSF
    comb: np.ndarray | None = None  # (point, 2) x and y: the PSF gets grating lobes at their separations
    tells_noise: bool = True  # whether cubes hold the thermal noise
    seed: int = 0

    def __post_init__(self):
        self.gains, self.weight = (np.broadcast_to(one, len(self.channels)) for one in (self.gains, self.weight))
        self.rng = np.random.default_rng(self.seed)
        self.grid = ImageGrid(*self.size, 10 * ARCSEC, Direction(2.0, 0.8))
        self.side = fft.next_fast_len(2 * max(self.size), True)
        self.v, self.u = np.meshgrid(fft.fftfreq(self.side), fft.rfftfreq(self.side), indexing="ij")
        radius = self.resolution * np.hypot(self.u, self.v) * (FREQUENCY / self.channels)[:, None, None]
        self.weights = np.exp(-((radius / 0.15) ** 2)) * (radius < 0.22) * (self.rng.random(radius.shape) < self.fill)
        self.weights[:, 1:, 0] = (self.weights[:, 1:, 0] + self.weights[:, :0:-1, 0]) / 2
        self.weights *= radius > 0
        if self.comb is not None:
            self.weights *= np.abs(sum(self._fringe(x, y) for x, y in self.comb)) ** 6
        self.weights /= self._image(self.weights)[:, :1, :1]
        band = np.arange(len(self.channels)) * self.bands // len(self.channels)
        edges = np.array([self.channels[band == k][[0, -1]] for k in range(self.bands)])
        ones = np.tile(self.weight, (2, 1))
        self.response = Response(
            Bands(self.channels, ones[0], band, np.arange(self.bands), edges), ones, ones * self.gains**2
        )
        self.left = np.arange(self.side) < self.size[0] // 3
        phases = np.random.default_rng(self.seed + 1).normal(0, self.left_phase, radius.shape) * (self.u > 0)
        self.left_gain = np.exp(1j * phases)
        self.sky = np.zeros((len(self.stokes), *radius.shape), complex)
        for source in self.sources:
            shape = source.width, source.width if source.minor is None else source.minor, source.angle
            self.sky += self._visibilities(source.x, source.y, shape, source.spectra)
        errors = ndimage.gaussian_filter(self._random(), (0, 0, *2 * [self.error_cells]))
        self.sky *= 1 + self.gain_error * errors / errors.std()
        self.thermal = self._random() / np.sqrt(self.weight)[:, None, None]
        self.thermal *= (
            self.noise
            / self._bands(self.thermal / np.maximum(self.gains, 1e-30)[:, None, None])
            .swapaxes(1, -1)
            .dot(self.response.band_weight[0] / self.weight.sum())
            .std()
        )
        self.folder.mkdir(exist_ok=True)
        facets = two_facets(self.grid)
        facets.write(self.folder / "facets.h5")
        Jones([], "none.ms", facets.centres).write(self.folder / "jones.h5")

    def _visibilities(self, x, y, shape, spectra):
        """(stokes, chan, v, u)."""
        major, minor, angle = shape
        along, across = self.v * np.cos(angle) - self.u * np.sin(angle), self.u * np.cos(angle) + self.v * np.sin(angle)
        envelope = np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / (4 * np.log(2)))
        gain = self.left_gain if self.left_phase and x + 0.5 < self.size[0] // 3 else 1
        return np.reshape(spectra, (-1, len(self.channels), 1, 1)) * (envelope * self._fringe(x, y) * gain)

    def _fringe(self, x, y):
        return np.exp(-2j * np.pi * self.u[:1] * x) * np.exp(-2j * np.pi * self.v[:, :1] * y)

    def _random(self):
        return self.rng.normal(size=(*self.sky.shape, 2)) @ [1, 1j]

    def _image(self, spectrum):
        return fft.irfft2(spectrum, (self.side, self.side))

    def _bands(self, visibilities):
        """(..., band, y, x): the apparent image of the sky's visibilities."""
        members = self.response.bands.membership
        weighted = members * self.gains[:, None] ** 2 / members.sum(0) / np.maximum(self.response.gain[0], 1e-30)
        return self._image(np.einsum("cb,...cyx->...byx", weighted, visibilities * self.weights))

    def residual(self, model=None, sparsify=1):
        """(band, stokes, y, x)."""
        return self.cube(model, sparsify).pixels

    def cube(self, model=None, sparsify=1):
        """Sparsified data have more noise, and other noise each time."""
        visibilities = self.sky.copy()
        if model is not None:
            parts = model.components
            for x, y, shape, spectra in zip(parts.x, parts.y, parts.shapes, spectra_of(model, self.channels)):
                visibilities -= self._visibilities(x, y, shape, spectra)
        thermal = self.thermal if sparsify == 1 else np.sqrt(sparsify) * self.rng.permuted(self.thermal, axis=-1)
        seen = self.smearing * visibilities + thermal / np.maximum(self.gains, 1e-30)[:, None, None]
        image, margins = self._bands(seen).swapaxes(0, 1).astype(np.float32), []
        if self.left_phase:
            views, edge = (
                [self._bands(seen / self.left_gain).swapaxes(0, 1).astype(np.float32), image],
                self.size[0] // 3,
            )
            for facet, first in enumerate([edge, edge - 10]):
                y, x = np.mgrid[: self.size[1], first : first + 10].reshape(2, -1).astype(np.int32)
                margins.append(Margin(facet, x, y, views[facet][..., y, x]))
            image = np.where(self.left, *views)
        wide = np.full(len(self.stokes), self.noise * np.sqrt(sparsify))
        noise = Noise(np.outer(wide, [np.sqrt(self.bands)] * self.bands), wide, 0 * wide)
        pixels = image[..., : self.size[1], : self.size[0]].copy()
        return Cube(
            self.grid, self.stokes, sparsify, self.response, pixels, margins, noise if self.tells_noise else None
        )

    def write_psfs(self, sparsify=1):
        reach = min(self.reach, max(self.size) - 1)
        offsets = np.arange(-reach, reach + 1)
        psf = self._bands(1.0)[:, offsets[:, None], offsets] / np.maximum(self.response.gain[0], 1e-30)[:, None, None]
        stamp = (self.smearing * self.stamp_factor * psf).astype(np.float32)
        places = [(0, 10, 10), (1, 50, 20), (1, 60, 70)]
        path = self.folder / f"psf{sparsify}.h5"
        coupling = np.exp(-(self.left_phase**2) / 2)
        psfs = [Psf(*place, stamp) for place in places]
        Psfs(self.grid, 0, 1, sparsify, psfs, signatures=signatures_of(coupling)).write(path)
        return path

    def arguments(self, cycle, model=None, sparsify=1):
        """Writes the cube of a cycle, and gives the stage's flags for its files."""
        here = self.folder / f"cycle{cycle}"
        self.cube(model, sparsify).write(here / "cube.h5")
        files = {name: here / f"{name}.h5" for name in ("cube", "model", "mask")} | {"verdict": here / "verdict.json"}
        files |= {name: self.folder / f"{name}.h5" for name in ("facets", "jones")}
        files |= {"psfs": self.write_psfs(sparsify)}
        files |= {"previous": self.folder / f"cycle{cycle - 1}" / "verdict.json"} if cycle else {}
        return [f"--{name}={path}" for name, path in files.items()]

    def clean(self, max_cycles=20, sparsify=(), threads=1, **settings):
        """Runs major cycles as the workflow does, deleting what is no longer needed. Gives the verdict and model."""
        flags = [f"--deconvolve-{key.replace('_', '-')}={value}" for key, value in settings.items()]
        model, verdict, factors = None, None, [1, *sparsify]
        while verdict is None or verdict.go_on:
            cycle = verdict.cycle + 1 if verdict else 0
            last = (verdict.minor_cycles_done if verdict else 0) >= max_cycles
            thinned = cycle < len(factors) and not last and not (verdict and verdict.use_all_data)
            files = self.arguments(cycle, model, factors[cycle] if thinned else 1)
            assert main([*files, *flags, f"--threads={threads}", *["--assess-only"] * last]) == 0
            verdict = Verdict.read(self.folder / f"cycle{cycle}" / "verdict.json")
            model = Model.read(verdict.model)
            for path in {path.resolve() for path in self.folder.glob("cycle*/*.h5")} - verdict.needed:
                path.unlink()
        return verdict, model


def spectra_of(model, channels=CHANNELS):
    """(source, stokes, chan)."""
    return evaluate_spectra(model.frequencies, model.components.flux, channels)


def measure(model, source, radius=6, plane=0):
    """(chan,) the model's flux round a source."""
    near = np.hypot(model.x - source.x, model.y - source.y) <= radius
    return model.at(CHANNELS)[near, plane].sum(0)


def index_of(spectrum):
    return np.polyfit(np.log(CHANNELS), np.log(np.abs(spectrum)), 1)[0]
