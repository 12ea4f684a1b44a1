"""The files that restore delivers."""

import re
from contextlib import suppress
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.image import ImageOptions

MODEL = "model.h5"
SOURCE_LIST = "sources.txt"
APPARENT_LIST = "sources.app.txt"
INTERVALS = "intervals"
_TABLES = "intervals.csv", "planes.csv"
_IMAGE = re.compile(
    r"\.?((dirty|model|residual|restored)\.(app|int)|psf|alpha(_error)?|norm|mask)\.fits(\.\d+\.partial)?"
)


def image_names(options: Options) -> list[str]:
    images = ["dirty.app", "dirty.int", "psf", "norm"]
    if options.deconvolve.max_cycles:
        images += [f"{name}.{scale}" for name in ("model", "residual", "restored") for scale in ("app", "int")]
        images += ["mask", *["alpha", "alpha_error"] * ("I" in options.image.stokes and not options.image.is_cube)]
    return images


def table_name(image: ImageOptions) -> str:
    """Of the figures of each plane or interval."""
    return _TABLES[image.is_cube]


def result_names(options: Options) -> list[str]:
    """The files that a run always delivers, from its output folder: not those of single bands or intervals."""
    image, images = options.image, [f"images/{name}.fits" for name in image_names(options)]
    if image.is_sliced:
        return [*images * image.is_cube, table_name(image)]
    return [*images, *[MODEL, SOURCE_LIST, APPARENT_LIST] * bool(options.deconvolve.max_cycles)]


def remove_earlier(output: Path) -> None:
    """Remove what an earlier run delivered, so that two runs never mix. The user's own files stay."""
    images = output / "images"
    bands = [folder for folder in (images / "bands").glob("*/") if folder.name.isdigit()]
    for path in [path for folder in (images, *bands) for path in folder.glob("*") if _IMAGE.fullmatch(path.name)]:
        path.unlink()
    for name in (MODEL, SOURCE_LIST, APPARENT_LIST, *_TABLES):
        (output / name).unlink(missing_ok=True)
    intervals = [folder for folder in (output / INTERVALS).glob("*/") if folder.name.isdigit()]
    for folder in intervals:
        remove_earlier(folder)
    for folder in (*bands, images / "bands", images, *intervals, output / INTERVALS):
        with suppress(OSError):
            folder.rmdir()
