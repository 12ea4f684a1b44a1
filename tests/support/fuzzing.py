"""Each text parser with a sample of its format, and ways to damage a sample."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from facetflow.stages.core.formats.regions import inside_shapes, read_regions
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.options.declare import dump_options
from facetflow.stages.core.options.facets import FacetOptions
from facetflow.stages.core.products.visibilities import Window
from facetflow.stages.core.sky.as_sources import as_sources
from facetflow.stages.core.sky.read import read_sky
from facetflow.stages.tessellate.plan import plan_facets
from facetflow.workflow.frontends.ddfacet.parset import translate_parset
from facetflow.workflow.frontends.wsclean.command import read_command
from facetflow.workflow.frontends.wsclean.outputs import Outputs
from facetflow.workflow.frontends.wsclean.sets import Contents
from facetflow.workflow.frontends.wsclean.translate import imaging_config, prediction_config
from facetflow.workflow.settings.config import load_config, parse_config, resolve_ms
from facetflow.workflow.settings.config_yaml import parse_yaml
from facetflow.workflow.settings.fields import parse_fields
from support import fuzzing_ddfacet

SAMPLES = Path(__file__).parents[1] / "fuzz" / "samples"
GRID = ImageGrid(64, 64, 3e-4, Direction(np.radians(150), np.radians(50)))
FREQUENCIES = np.array([1.2e8, 1.6e8])

_ODD_NUMBERS = [
    "nan",
    "inf",
    "1e999",
    "1e308",
    "1e-320",
    "0",
    "-0",
    "-1",
    "90",
    "360",
    "1e15",
    "1_0",
    "1,5",
    "9" * 5000,
]
_ODD_WORDS = [
    *_ODD_NUMBERS,
    *"[]{}()'\",;:=#|\\-+~*?!%&./ \t\n\u0663\u00b2\u00e9\u0130\u2028\U0001f4e1\x85",
    *[
        "",
        "None",
        "null",
        "auto",
        "**",
        "&a",
        "*a",
        "<<",
        "---",
        "[]",
        "{}",
        "\\ud800",
        "\\0",
        "\n  ",
        "deg",
        "m**9999",
    ],
    *["[" * 3000, "a" * 30_000, " " * 30_000],
]


def _config(path):
    options = load_config(path)
    assert parse_config(dump_options(options)) == options
    return dump_options(options)


def _overrides(path):
    lines = path.read_bytes().decode(errors="surrogateescape").split("\n")  # as Python decodes a command line
    return dump_options(load_config(None, [line for line in lines if line]))


def _sets(path):
    for name in "night1.ms", "night 2.ms", "band1.ms", "band2.ms":
        (path.parent / name).mkdir(exist_ok=True)
    if re.search(rb"/|\.\.", path.read_bytes()):
        return None  # a glob must not leave the scratch folder
    return [found.name for found in resolve_ms([str(path)])]


def _facets(**options):
    facets, _ = plan_facets(GRID, [], FacetOptions(**options))
    assert facets.labels(GRID.box).min() == 0
    return facets.directions.round(9).tolist(), np.bincount(facets.labels(GRID.box).ravel()).tolist()


def _regions(path):
    inside = inside_shapes(read_regions(path), np.radians([[150, 50], [150, 50.3], [0, 0]]), "J2000")
    return inside.tolist(), _facets(regions=str(path))


def _sky(path):
    sky = read_sky(path, GRID.centre)
    flux = as_sources(sky, GRID, "IQUV", FREQUENCIES).flux
    assert np.isfinite(flux).all()
    return sky.radec.round(9).tolist(), sky.spectra(FREQUENCIES).round(9).tolist(), len(flux)


def _parset(path):
    return dump_options(parse_config(_translated(path)))


def _translated(path):
    text = translate_parset(path)
    try:
        parse_config(values := parse_yaml(text, "the translation"))
    except Exception as error:
        raise AssertionError(f"the translation is not a valid config: {error}") from None
    return values


def _wsclean(path):
    """One word to a line, against sets that hold 8 channels and 20 integrations."""
    lines = path.read_bytes().decode(errors="surrogateescape").split("\n")
    command = read_command([line for line in lines if line])
    window = Window(0, np.linspace(*FREQUENCIES, 8), np.full(8, 1e6), np.arange(8))
    outputs = Outputs.of(command, Contents([SimpleNamespace(feeds="linear")], [window], 20, 1e3))
    config = imaging_config(command, outputs)
    try:
        fields = parse_fields(parse_yaml(config.text(), "the translation"), [], "the translation")
    except Exception as error:
        raise AssertionError(f"the translation is not a valid config: {error}") from None
    assert [options.data for options in fields.options.values()] == [config.options(part).data for part in config.parts]
    prediction_config(command, outputs, outputs.intervals[0], (64, 64), 1e-4, None)
    return list(config.parts)


# By sample. Each takes a path, and returns plain values or raises InputError.
PARSERS = {
    "config.yaml": _config,
    "overrides.txt": _overrides,
    "sets.txt": _sets,
    "directions.txt": lambda path: _facets(directions=str(path)),
    "directions.csv": lambda path: _facets(directions=str(path)),
    "facets.reg": _regions,
    "sky.txt": _sky,
    "image.parset": _parset,
    "wsclean.txt": _wsclean,
    **fuzzing_ddfacet.PARSERS,
}
COMMAND_LINES = ["overrides.txt", "wsclean.txt", "ddf.txt"]  # no files, so they come in one encoding


def damaged(name, random):
    """A sample's bytes after a few changes, chosen by a `random.Random`."""
    if name == fuzzing_ddfacet.DICO_MODEL:
        return fuzzing_ddfacet.damaged_dico_model(random)
    words = re.findall(r"[\w.+-]+|\s+|.", (SAMPLES / name).read_text())
    for _ in range(random.choice([1, 1, 2, 3, 8])):
        if random.random() < 0.4:  # a change that the syntax survives, so that it reaches the arithmetic
            number = random.choice([*_ODD_NUMBERS, f"{random.uniform(-200, 400):.1f}"])
            if places := [index for index, word in enumerate(words) if re.match(r"[-+]?\d", word)]:
                place = random.choice(places)
                words[place] = re.sub(r"^[-+\d.]+", number, words[place])
            continue
        start, other = random.randrange(len(words) + 1), random.randrange(len(words) + 1)
        replacement = random.choice([[random.choice(_ODD_WORDS)]] * 3 + [words[other : other + random.choice([1, 9])]])
        words[start : start + random.choice([0, 1, 1, 1, 6])] = replacement
    data = bytearray("".join(words).encode(random.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace"))
    if data and random.random() < 0.1:
        data[random.randrange(len(data))] = random.randrange(256)
    return bytes(data[: random.randrange(len(data) + 1)] if random.random() < 0.05 else data)
