"""facetflow-ingest"""

from pathlib import Path
from typing import Annotated

from facetflow.stages.core.options.data import STOKES_LETTERS, DataOptions
from facetflow.stages.core.options.image import ImageOptions
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.stage import Limits, Stage


def run(
    ms: Annotated[Path, "The Measurement Set or UVFITS file, which is only read."],
    output: Annotated[Path, "The visibility file to write."],
    data: DataOptions,
    image: ImageOptions,
    limits: Limits,
    centre_of: Annotated[
        Path | None,
        "In a run of several sets, the first: data are moved to its phase centre and frame, and a set with no "
        "usable sample is then only a warning.",
    ] = None,
    coordinates_only: Annotated[
        bool, "Take every row and channel of the field, but no values: for prediction."
    ] = False,
    fingerprint: Annotated[Path | None, "A JSON file to write, from which a change in the set can be told."] = None,
    stokes: Annotated[
        str, "Stokes parameters to store, of those measured: all that are imaged, or that Jones terms mix into them."
    ] = "IQUV",
) -> None:
    """Read the selected samples of a Measurement Set once, as Stokes visibilities sorted by baseline and time."""
    from facetflow.stages.ingest.stream import ingest

    try:
        stokes = STOKES_LETTERS.parse(sorted({*STOKES_LETTERS.parse(stokes), *(data.keep_stokes or "")}))
    except ValueError as error:
        raise InputError(f"--stokes: found {stokes!r}, but {error}.") from None
    ingest(ms, output, data, image.centre, centre_of, coordinates_only, fingerprint, limits, stokes)


main = Stage("ingest", run, settings=("data", "image.centre"))
