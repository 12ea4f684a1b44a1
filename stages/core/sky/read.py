"""Any sky model that a user may give, told by its first bytes."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.maths.geometry import Direction, convert_frame
from facetflow.stages.core.parsing.identify import FileKind, identify, mistaken
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.text_model import read_text_model

_BAND_IN_NAME = re.compile(r"(?<=-)\d{4}(?=-(?:[IQUV]-)?model)")  # as WSClean numbers its output channels


def sky_files(names: Path | Sequence[Path]) -> list[Path]:
    """The files that paths and globs name, each once. A path that exists is never a glob.

    WSClean's MFS image is the mean of its bands, so it is left out where those are named too.
    """
    paths: dict[Path, Path] = {}
    for name in [names] if isinstance(names, Path | str) else names:
        matches = [] if os.path.lexists(name) else sorted(glob.glob(str(name)))  # noqa: PTH207 (it may be absolute)
        for path in map(Path, matches or [str(name)]):
            paths.setdefault(path.resolve(), path)
    means = {
        path.with_name(_BAND_IN_NAME.sub("MFS", path.name))
        for path in paths.values()
        if _BAND_IN_NAME.search(path.name)
    }
    return [path for path in paths.values() if path not in means]


def read_sky(names: Path | Sequence[Path], centre: Direction, centre_is_moved: bool = False) -> Components:
    """A model.h5, makesourcedb text, a DicoModel or FITS files, in the frame of `centre`, the centre of the image.

    With `centre_is_moved`, that is not the data's own, and a model that can only be put round it gets a warning.
    """
    paths = sky_files(names)
    if others := [path for path in paths if not _is_fits(path)]:
        if len(paths) > 1:
            raise InputError(
                f"Several sky models are given, and {others[0]} is no FITS image of one band. Give only one --model; "
                "for a sum, predict the others afterwards with --mode add."
            )
        if (kind := identify(others[0])) == FileKind.PRODUCT:
            components = _read_product(others[0])
        elif kind == FileKind.PICKLE or others[0].suffix == ".DicoModel":
            from facetflow.stages.core.sky.dico.read import read_dico_model

            components = read_dico_model(others[0], centre, centre_is_moved)
        else:
            return read_text_model(others[0], centre)
    else:
        from facetflow.stages.core.sky.fits_model import read_fits_model

        components = read_fits_model(paths)
        if len(paths) == 1:
            _warn_of_other_bands(paths[0])
    if not len(components):
        log.warn(f"The sky model {paths[0]} is empty: it has no flux anywhere.")
    if (components.frame == "B1950") == (centre.frame == "B1950"):
        return replace(components, frame=centre.frame)
    radec = convert_frame(components.radec, components.frame, centre.frame)
    return replace(components, radec=radec, frame=centre.frame, grid=None)


def _read_product(path: Path) -> Components:
    model = Model.read(path)
    components = Components.from_model(model)
    if not model.true_sky and len(components):
        log.warn(f"{path} is a run's inner model, off the true sky if it had a beam. Prefer the run's model.h5.")
    return components


def _is_fits(path: Path) -> bool:
    """Refuses what is known to be no sky model."""
    suitable = FileKind.FITS_IMAGE, FileKind.SKY_TEXT, FileKind.PRODUCT, FileKind.PICKLE
    try:
        with path.open("rb") as file:
            start = file.read(9)
    except OSError as error:
        reason = f"The sky model {path} cannot be read: {error.strerror}. Check the path."
        raise InputError(mistaken(path, "a sky model", *suitable) or reason) from None
    if start.startswith(b"\x1f\x8b") and path.suffixes[-2:-1] != [".tar"]:  # astropy unpacks it
        return True
    if message := mistaken(path, "a sky model", *suitable):
        raise InputError(message)
    if start.startswith(b"\x89HDF") and identify(path) is None:
        raise InputError(f"{path} is a damaged HDF5 file. Copy or make it again.")
    return start.startswith(b"SIMPLE  =")


def _warn_of_other_bands(path: Path) -> None:
    if match := _BAND_IN_NAME.search(path.name):
        before, after = path.name[: match.start()], path.name[match.end() :]
        if any(path.with_name(f"{before}{int(match[0]) + step:04d}{after}").exists() for step in (-1, 1)):
            log.warn(
                f"{path} is one band of a model, and is used at every frequency. "
                f"To use all its bands, give '{path.with_name(f'{before}*{after}')}'."
            )
