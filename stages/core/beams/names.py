"""Which beam model goes with which telescope."""

import re
from pathlib import Path

from facetflow.stages.core.products.visibilities import Observation

_BY_TELESCOPE = {
    "MEERKAT": "meerkat",
    **dict.fromkeys(["VLA", "EVLA", "JVLA"], "vla"),
    **dict.fromkeys(["GMRT", "UGMRT"], "gmrt"),
    "ATCA": "atca",
    **dict.fromkeys(["ALMA", "ACA"], "alma"),
    **dict.fromkeys(["SKAMID", "SKA1MID", "MID"], "ska_mid"),
}


def model_for(observation: Observation) -> str | None:
    if (Path(observation.path) / "LOFAR_ANTENNA_FIELD").is_dir():
        return "lofar"
    return _BY_TELESCOPE.get(re.sub(r"[\W_]", "", observation.telescope).upper())
