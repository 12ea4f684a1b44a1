"""A run's images under DDFacet's names, with its order of axes and its options in the headers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from facetflow.stages.core.formats.fits_image import open_fits
from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.sky.shifting import shifted_strip
from facetflow.workflow.frontends.fits_files import write_image

_AXIS_CARDS = ("NAXIS", "CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT")


@dataclass(frozen=True)
class Picture:
    """One of DDFacet's images, from ours. The first of `parts` gives the header."""

    name: str
    parts: tuple[str, ...]
    combined: Callable[..., np.ndarray] = np.asarray


PSF = dict.fromkeys("Pp", Picture("psf", ("psf",)))
DIRTY = {
    "N": Picture("Norm", ("norm",), np.square),
    "D": Picture("dirty.corr", ("dirty.int",)),
    "d": Picture("dirty", ("dirty.app",)),
}
# What DDFacet calls dirty when it subtracts a model.
LESS_THE_MODEL = DIRTY | {"D": Picture("dirty.corr", ("residual.int",)), "d": Picture("dirty", ("residual.app",))}
# Pipelines take app.restored for the sign that a call has ended, so it comes last.
DECONVOLVED = {
    **dict.fromkeys("Ss", Picture("fluxscale", ("norm",))),
    "A": Picture("alpha", ("alpha",)),
    "k": Picture("mask01", ("mask",)),
    "M": Picture("int.model", ("model.int",)),
    "m": Picture("app.model", ("model.app",)),
    "C": Picture("int.convmodel", ("restored.int", "residual.int"), np.subtract),
    "c": Picture("app.convmodel", ("restored.app", "residual.app"), np.subtract),
    "R": Picture("int.residual", ("residual.int",)),
    "r": Picture("app.residual", ("residual.app",)),
    "x": Picture("restored", ("restored.int", "residual.int", "residual.app"), lambda a, b, c: a - b + c),
    "F": Picture("int.restored_mfs", ("restored.int",)),
    "f": Picture("app.restored_mfs", ("restored.app",)),
    "I": Picture("int.restored", ("restored.int",)),
    "i": Picture("app.restored", ("restored.app",)),
}
CUBE_LETTERS = "PpNDdSsMmCcRrIi"


@dataclass(frozen=True)
class Images:
    folder: Path  # the run's images/
    facets: Facets
    name: str
    options: Mapping[str, str]  # DDFacet's, for the headers

    def write(self, picture: Picture) -> None:
        """An image that the run has none of, such as alpha with no Stokes I, is passed over."""
        if (first := self.folder / f"{picture.parts[0]}.fits").exists():
            self._write(picture.name, self._header(first), self._strips(self.folder, picture))

    def write_cube(self, picture: Picture, bands: int) -> None:
        """A band with no data is blank, or 0 in a model. The axis is linear, and FREQnnnn has each band's own mean."""
        folders = [self.folder / "bands" / str(band) for band in range(bands)]
        paths = {band: folder / f"{picture.parts[0]}.fits" for band, folder in enumerate(folders) if folder.exists()}
        headers = {band: fits.getheader(path) for band, path in paths.items()}
        header, centres = self._header(paths[min(paths)]), [own["CRVAL3"] for own in headers.values()]
        step = np.polyfit(list(headers), centres, 1)[0] if len(headers) > 1 else header["CDELT4"]
        header.update(NAXIS4=bands, CDELT4=step, CRVAL4=np.mean(centres) - step * np.mean(list(headers)))
        header["RESTFRQ"] = np.mean(centres)
        for band, own in headers.items():
            header[f"FREQ{band:04}"] = own["CRVAL3"]
            header.update({f"{key}{band}": own[key] for key in ("BMAJ", "BMIN", "BPA") if key in own})

        def strips() -> Iterator[np.ndarray]:
            absent = 0 if picture.name.endswith(".model") else np.nan
            blank = self.facets.grid.strips() * header["NAXIS3"]
            for band, folder in enumerate(folders):
                yield from self._strips(folder, picture) if band in paths else (np.full(s.shape, absent) for s in blank)

        self._write(f"cube.{picture.name}", header, strips())

    def write_shifted(self, shifts: np.ndarray) -> None:
        """`shifts` are (facet, 2) pixels in x and y."""
        for scale in "int", "app":
            path = self.folder / f"restored.{scale}.fits"
            planes, boxes = fits.getdata(path, memmap=True)[:, 0], self.facets.grid.strips()
            strips = (shifted_strip(plane, box, self.facets, shifts) for plane in planes for box in boxes)
            self._write(f"{scale}.facetRestored", self._header(path), strips)

    def _write(self, name: str, header: fits.Header, strips: Iterator[np.ndarray]) -> None:
        write_image(Path(f"{self.name}.{name}.fits"), header, strips)

    def _strips(self, folder: Path, picture: Picture) -> Iterator[np.ndarray]:
        parts = [open_fits(folder / f"{part}.fits")[1] for part in picture.parts]
        boxes: Sequence[Box] = self.facets.grid.strips()
        for plane in range(parts[0].shape[0]):
            for box in boxes:
                yield picture.combined(*(part[plane, box.y0 : box.y1] for part in parts))

    def _header(self, path: Path) -> fits.Header:
        """Scripts look for `Section-Key` in each line of HISTORY, so the command, which has them all, is left out."""
        header = fits.getheader(path)
        for key in _AXIS_CARDS:
            header[f"{key}3"], header[f"{key}4"] = header[f"{key}4"], header[f"{key}3"]
        header.remove("HISTORY", ignore_missing=True, remove_all=True)
        for name, text in self.options.items():
            header.add_history(f"{name} = {text}"[:4000].encode("unicode_escape").decode())
        return header
