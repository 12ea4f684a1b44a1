"""Which beam model goes with which telescope."""

import re
from pathlib import Path

from facetflow.stages.core.products.visibilities import Observation

_BY_TELESCOPE = {
    "MEERKAT": "meerkat",
    **dict.fromkeys(["VLA", "EVLA", "JVLA"], "vla"),
    **dict.fromkeys(["GMRT", "UGMRT"], "gmrt"),
    "MWA": "mwa",
    "ATCA": "atca",
    **dict.fromkeys(["ALMA", "ACA"], "alma"),
    **dict.fromkeys(["SKAMID", "SKA1MID", "MID"], "ska_mid"),
}


def model_for(observation: Observation) -> str | None:
    if (Path(observation.path) / "LOFAR_ANTENNA_FIELD").is_dir():
        return "lofar"
    if (Path(observation.path) / "PHASED_ARRAY").is_dir() and observation.telescope.upper().startswith(
        ("OSKAR", "SKA")
    ):
        return "ska_low"
    return _BY_TELESCOPE.get(re.sub(r"[\W_]", "", observation.telescope).upper())
