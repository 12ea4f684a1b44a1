"""The images that a run delivers."""

from dataclasses import dataclass

from facetflow.stages.core.options import kinds
from facetflow.stages.core.options.declare import option

_ELLIPSE = kinds.tuple_of("[major, minor, position angle]", kinds.angle(), kinds.angle(), kinds.angle(signed=True))
_BEAM = kinds.Kind(
    f"{_ELLIPSE.description}; or one width",
    {"anyOf": [_ELLIPSE.schema, {"type": "string"}]},
    lambda value: _ELLIPSE.parse(value if isinstance(value, list | tuple) else [value, value, "0deg"]),
    _ELLIPSE.dump,
)


@dataclass(frozen=True)
class RestoreOptions:
    beam: tuple[float, float, float] | None = option(
        kinds.optional(_BEAM), "auto", "Restoring beam: two FWHMs and an angle from north through east. auto: fitted."
    )
    circular_beam: bool = option(kinds.boolean(), False, "Make the restoring beam round, as wide as its major axis.")
    common_beam: bool = option(
        kinds.boolean(), False, "cube: bring every plane of the restored cubes, with its residual, to one beam."
    )
    rest_frequency: float | None = option(
        kinds.optional(kinds.quantity("Hz", "frequency")),
        "auto",
        "cube: the line's frequency at zero velocity, such as 1420.405752MHz. auto: the middle of the cube.",
    )
    bands: bool = option(kinds.boolean(), False, "Also write each band's images, in images/bands/<k>/.")
    min_response: float = option(
        kinds.number(0, 1),
        0.02,
        "Intrinsic images are blank where the primary beam is below this part of its highest value in the image.",
    )
    max_alpha_error: float = option(
        kinds.number(0, 100), 0.5, "alpha.fits is blank where the standard error of the spectral index is above this."
    )
