"""Any sky model that a user may give, told by its first bytes."""

from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.maths.geometry import Direction, convert_frame
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.sky.components import Components
from facetflow.stages.core.sky.text_model import read_text_model


def read_sky(path: Path, centre: Direction) -> Components:
    """A model.h5, a FITS model or makesourcedb text, in the frame of `centre`, the centre of the image."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(9)
    except OSError as error:
        raise InputError(f"The sky model {path} cannot be read: {error.strerror}. Check the path.") from None
    if start.startswith(b"\x89HDF"):
        model = Model.read(path)
        if not model.true_sky and len(model.x):
            log.warn(f"{path} is a run's inner model, off the true sky if it had a beam. Prefer the run's model.h5.")
        components = Components.from_model(model)
    elif start.startswith((b"SIMPLE  =", b"\x1f\x8b")):
        from facetflow.stages.core.sky.fits_model import read_fits_model

        components = read_fits_model(path)
    elif start.startswith(b"\x80"):
        raise InputError(f"{path} is a pickle, such as a DicoModel, which is unsafe to load. Give its FITS model.")
    else:
        return read_text_model(path, centre)
    if (components.frame == "B1950") == (centre.frame == "B1950"):
        return replace(components, frame=centre.frame)
    radec = convert_frame(components.radec, components.frame, centre.frame)
    return replace(components, radec=radec, frame=centre.frame, grid=None)
