"""Gives a run's images WSClean's names and headers."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.io import fits

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.formats.fits_image import open_fits
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.maths.spectra import evaluate_spectra
from facetflow.stages.core.maths.stokes import STOKES
from facetflow.stages.core.products.model import Model, Sources
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.drawing import ModelPixels, restored
from facetflow.workflow.frontends.fits_files import write_image
from facetflow.workflow.frontends.wsclean.command import Command
from facetflow.workflow.frontends.wsclean.models import SIGNED
from facetflow.workflow.frontends.wsclean.outputs import Band, Interval, Outputs, Polarisation
from facetflow.workflow.frontends.wsclean.sets import Contents
from facetflow.workflow.frontends.wsclean.source_list import write_source_lists
from facetflow.workflow.frontends.wsclean.translate import cleans_bands_alone, given_beam, part_name
from facetflow.workflow.planning.layout import Layout

MODEL_IMAGES = "FACETFLOW_MODEL_IMAGES"  # of the environment: `positive` for pipelines that remove negative pixels
_FIRST_PLANE = Polarisation("", 1, {"I": 1.0})
_BEAM_CARDS = ("BMAJ", "BMIN", "BPA")
Strips = Iterator[np.ndarray]


@dataclass(frozen=True)
class _View:
    """One folder of a run's images."""

    folder: Path
    run: Path
    exists: bool
    earlier: Sources | None  # the pixels that -continue took from the data, with one flux for each Stokes parameter

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.fits"

    @cached_property
    def _model(self) -> Model:
        return Model.read(self.run / "model.h5")

    def skies(self, polarisation: Polarisation) -> list[tuple[Sources, np.ndarray]]:
        """The run's own sources and any earlier ones, each with its true flux in Jy at these images' frequency."""
        frequency = float(open_fits(self.path("dirty.app"))[0]["CRVAL3"])
        own = self._model.components
        own = replace(own, flux=evaluate_spectra(self._model.frequencies, own.flux, np.array([frequency])))
        factors = [polarisation.terms.get(letter, 0) for letter in self._model.stokes]
        return [(sources, sources.flux[..., 0] @ factors) for sources in (own, self.earlier) if sources is not None]

    def strips(self, name: str, polarisation: Polarisation, grid: ImageGrid) -> Strips:
        keywords, pixels = open_fits(self.path(name))
        first, step = (round(float(keywords[key])) for key in ("CRVAL4", "CDELT4"))
        planes = {(STOKES.index(letter) + 1 - first) // step: part for letter, part in polarisation.terms.items()}
        for strip in grid.strips():
            yield np.sum([part * pixels[plane, *strip.slices] for plane, part in planes.items()], 0)


@dataclass
class Delivery:
    command: Command
    outputs: Outputs
    contents: Contents
    grid: ImageGrid
    results: Path
    empty_parts: set[str]
    written: list[str] = field(default_factory=list)

    def deliver(self, interval: Interval, earlier: Model | None) -> None:
        """`earlier` is the model, in these bands and on these pixels, that the run went on from."""
        outputs, wide = self.outputs, self._view(interval, self.outputs.wide)
        weights = np.zeros(len(outputs.bands))
        if wide.exists:
            bands = Weights.read(Layout(wide.run).weights).bands
            weights[bands.numbers] = bands.weights @ bands.membership
        views = [self._view(interval, band) for band in outputs.bands]
        if earlier and wide.exists:
            pixels = earlier.components
            views = [
                replace(one, earlier=replace(pixels, flux=pixels.flux[..., k, None])) for k, one in enumerate(views)
            ]
            wide = replace(wide, earlier=replace(pixels, flux=pixels.flux @ weights[:, None] / weights.sum()))
        for band, view, weight in zip(outputs.bands, views, weights.tolist()):
            if not view.exists:
                log.warn(f"{outputs.prefix}{interval.label}{band.label} has no unflagged data, so its images are 0.")
            for polarisation, kind, name in self._images(is_band=True):
                header = self._header(view, name, band, polarisation, weight)
                self._write(interval, band, polarisation, kind, header, self._pixels(view, name, polarisation))
        for polarisation, kind, name in self._images(is_band=False) if len(views) > 1 else ():
            shares = [(view, weight / weights.sum()) for view, weight in zip(views, weights) if view.exists and weight]
            is_mixed = cleans_bands_alone(self.command) and wide.exists and name not in ("psf", "dirty.app")
            header = self._header(wide, "dirty.app" if is_mixed else name, outputs.wide, polarisation, weights.sum())
            if is_mixed and polarisation:
                strips = self._mixed(wide, shares, name, polarisation, header)
            else:
                strips = self._pixels(wide, name, polarisation)
            self._write(interval, outputs.wide, polarisation, kind, header, strips)
        if "save-source-list" in self.command and wide.exists:
            stem = f"{outputs.prefix}{interval.label}-sources"
            lists = {wide.run / "sources.app.txt": Path(f"{stem}.txt")}
            lists |= {wide.run / "sources.txt": Path(f"{stem}-pb.txt")} if self.command.corrects else {}
            write_source_lists(lists, self.grid.centre)
            self.written += map(str, lists.values())

    def _view(self, interval: Interval, band: Band) -> _View:
        part = part_name(self.command, interval, band)
        run = self.results / part
        folder = run / "images"
        if band != self.outputs.wide and not cleans_bands_alone(self.command):
            folder /= f"bands/{self.outputs.bands.index(band)}"
        return _View(folder, run, part not in self.empty_parts and folder.is_dir(), None)

    def _images(self, is_band: bool) -> Iterator[tuple[Polarisation | None, str, str]]:
        """WSClean's kind of each image, and our name for it. The PSF and the beam have no polarisation."""
        command = self.command
        if command.cleans or "make-psf" in command or "make-psf-only" in command:
            yield None, "psf", "psf"
        if "make-psf-only" in command:
            return
        names = (
            {"image": "restored", "residual": "residual", "model": "model"} if command.cleans else {"image": "dirty"}
        )
        kinds = {kind: f"{name}.app" for kind, name in names.items()}
        kinds |= {} if "no-dirty" in command else {"dirty": "dirty.app"}
        kinds |= {f"{kind}-pb": f"{name}.int" for kind, name in names.items() if command.corrects}
        if is_band and command.cleans and "apply-facet-beam" in command:
            kinds["model-fpb"] = "model.int"
        if is_band and command.corrects:
            yield None, "beam", "norm"
        yield from ((one, kind, name) for one in self.outputs.polarisations for kind, name in kinds.items())

    def _pixels(self, view: _View, name: str, polarisation: Polarisation | None) -> Strips:
        if not view.exists:
            return self._zeros()
        kind, _, scale = name.partition(".")
        strips = view.strips(name, polarisation or _FIRST_PLANE, self.grid)
        if not polarisation or kind not in ("model", "restored"):
            return strips
        own, *earlier = view.skies(polarisation)
        if kind == "restored":
            beam = _beam_of(fits.getheader(view.path(name)))
            return self._with_sky(strips, [self._restored(*sky, beam) for sky in earlier], view, scale)
        fringe = self.contents.uv_extent * self.grid.cell
        skies = [own, *earlier] if _draws_signed() else earlier
        drawn = [ModelPixels(sources, self.grid, fringe).strips(flux) for sources, flux in skies]
        return self._with_sky(self._zeros() if _draws_signed() else strips, drawn, view, scale)

    def _zeros(self) -> Strips:
        return (np.zeros(strip.shape, np.float32) for strip in self.grid.strips())

    def _restored(self, sources: Sources, flux: np.ndarray, beam: RestoringBeam) -> Strips:
        return (restored(sources, flux, beam, self.grid.cell, strip) for strip in self.grid.strips())

    def _with_sky(self, image: Strips, true_skies: list[Strips], view: _View, scale: str) -> Strips:
        """An apparent image gets them times the norm."""
        if not true_skies:
            return image
        norms = view.strips("norm", _FIRST_PLANE, self.grid)
        return (
            strip + (np.nan_to_num(norm) if scale == "app" else 1) * sum(skies)
            for strip, norm, *skies in zip(image, norms, *true_skies)
        )

    def _mixed(
        self, wide: _View, shares: list[tuple[_View, float]], name: str, polarisation: Polarisation, header: fits.Header
    ) -> Strips:
        """Of bands that were cleaned alone: their weighted mean, restored anew with the wide-band beam."""
        kind, _, scale = name.partition(".")
        if kind != "restored":
            parts = [(share, self._pixels(view, name, polarisation)) for view, share in shares]
            return (sum((share * next(part) for share, part in parts), zeros) for zeros in self._zeros())
        beam = _beam_of(header)
        beam = RestoringBeam(beam.major, beam.major, 0) if "circular-beam" in self.command else beam
        beam = RestoringBeam.from_axes(*given) if (given := given_beam(self.command)) else beam
        header.update(zip(_BEAM_CARDS, np.degrees([beam.major, beam.minor, beam.angle]).tolist()))
        skies = [(sources, share * flux) for view, share in shares for sources, flux in view.skies(polarisation)]
        residual = self._mixed(wide, shares, f"residual.{scale}", polarisation, header)
        sources, flux = Sources.joined([sources for sources, _ in skies]), np.concatenate([flux for _, flux in skies])
        return self._with_sky(residual, [self._restored(sources, flux, beam)], wide, scale)

    def _header(
        self, view: _View, name: str, band: Band, polarisation: Polarisation | None, weight: float
    ) -> fits.Header:
        if view.exists:
            header = fits.getheader(view.path(name))
            header["FFMEANFR"] = header["CRVAL3"], "[Hz] weighted mean, at which fluxes hold"
            if name.startswith("model"):
                restoring = fits.getheader(view.path("restored.app"))
                header.update({key: restoring[key] for key in _BEAM_CARDS})
        else:
            blank = Header(self.grid, "I", 1, 1, beam=RestoringBeam(0, 0, 0), observation=self.contents.observations[0])
            header = fits.Header.fromstring(blank.encode())
        low, high = band.edges
        code = (polarisation or self.outputs.polarisations[0]).code
        header.update(CRVAL3=(low + high) / 2, CDELT3=high - low, NAXIS4=1, CRVAL4=float(code), CDELT4=1.0)
        header.update(RESTFRQ=header["CRVAL3"], WSCIMGWG=float(weight), WSCNORMF=float(weight))
        header.update(WSCNITER=float(self.command.get("niter", 0)), WSCMGAIN=float(self.command.get("mgain", 1)))
        return header

    def _write(
        self,
        interval: Interval,
        band: Band,
        polarisation: Polarisation | None,
        kind: str,
        header: fits.Header,
        strips: Iterable[np.ndarray],
    ) -> None:
        header["BUNIT"] = "JY/PIXEL" if kind.startswith("model") else "JY/BEAM"
        is_signed = kind.startswith("model") and _draws_signed()
        if is_signed:
            for key in "FFAPPROX", "COMMENT":  # they tell of the positive picture
                header.remove(key, ignore_missing=True, remove_all=True)
            header[SIGNED] = False, "negative pixels place sources between pixels"
        lowest = [0.0]

        def watched() -> Strips:
            for strip in strips:
                lowest[0] = min(lowest[0], strip.min()) if is_signed else 0
                yield strip

        write_image(path := Path(self.outputs.name(interval, band, polarisation, kind)), header, watched())
        if lowest[0] < 0:
            fits.setval(path, SIGNED, value=True)
        self.written.append(str(path))


def _beam_of(header: fits.Header) -> RestoringBeam:
    return RestoringBeam(*np.radians([header[key] for key in _BEAM_CARDS]).tolist())


def _draws_signed() -> bool:
    return os.environ.get(MODEL_IMAGES, "").lower() != "positive"
