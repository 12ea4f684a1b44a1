"""The files that restore delivers."""

import re
from contextlib import suppress
from pathlib import Path

from facetflow.stages.core.options import Options

MODEL = "model.h5"
SOURCE_LIST = "sources.txt"
APPARENT_LIST = "sources.app.txt"
_IMAGE = re.compile(
    r"\.?((dirty|model|residual|restored)\.(app|int)|psf|alpha(_error)?|norm|mask)\.fits(\.\d+\.partial)?"
)


def result_names(options: Options) -> list[str]:
    """The files that restore always writes with these options, from the output folder, without those of the bands."""
    images, others = ["dirty.app", "dirty.int", "psf", "norm"], []
    if options.deconvolve.max_cycles:
        images += [f"{name}.{scale}" for name in ("model", "residual", "restored") for scale in ("app", "int")]
        images += ["mask", *["alpha", "alpha_error"] * ("I" in options.image.stokes)]
        others = [MODEL, SOURCE_LIST, APPARENT_LIST]
    return [*(f"images/{name}.fits" for name in images), *others]


def remove_earlier(output: Path) -> None:
    """Remove what an earlier run delivered, so that two runs never mix. The user's own files stay."""
    images = output / "images"
    bands = [folder for folder in (images / "bands").glob("*/") if folder.name.isdigit()]
    for path in [path for folder in (images, *bands) for path in folder.glob("*") if _IMAGE.fullmatch(path.name)]:
        path.unlink()
    for name in (MODEL, SOURCE_LIST, APPARENT_LIST):
        (output / name).unlink(missing_ok=True)
    for folder in (*bands, images / "bands"):
        with suppress(OSError):
            folder.rmdir()
