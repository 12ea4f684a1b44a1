"""Loads a Measurement Set's stations into the everybeam library."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from facetflow.stages.core.runtime.errors import InputError

COEFFICIENTS = "HamakerHBACoeff.h5"


@contextmanager
def _quietly() -> Iterator[None]:
    """On first use casacore calls its leap-second table SEVERE-ly old. A second moves no beam, so that is hidden."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def load_telescope(path: Path, model: str, trial: Callable[[Any], object], remedy: str, **settings: str) -> Any:
    """`trial` makes a first use of the telescope, which is when everybeam reads its coefficients."""
    try:
        import everybeam
    except ImportError:
        raise InputError(
            f"beam.model is {model}, which needs the everybeam package. Install it with: pip install 'facetflow[lofar]'"
        ) from None
    # The wheel looks for its element coefficients where it was built, unless it is told otherwise.
    for prefix in (Path(sys.prefix), *Path(everybeam.__file__).parents[:5]):
        if (prefix / "share" / "everybeam" / COEFFICIENTS).is_file():
            os.environ.setdefault("EVERYBEAM_DATADIR", str(prefix / "share" / "everybeam"))
    try:
        with tempfile.TemporaryDirectory() as folder, _quietly():
            if "$" in str(name := path.absolute()):  # everybeam's own copy of casacore would expand it
                (name := Path(folder, "set.ms")).symlink_to(path.absolute())
            telescope = everybeam.load_telescope(str(name), use_channel_frequency=True, **settings)
            trial(telescope)
        return telescope
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"everybeam cannot load the stations of {path}: {reason} {remedy}") from None
