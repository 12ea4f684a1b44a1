"""Files that do not belong together, and the verdict's file."""

from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.options.deconvolve import DeconvolveOptions, Threshold
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.deconvolve.cli import main
from support.telescope import Source, Telescope, power_law

POINT = [Source(20, 20, power_law(5, -1))]


@pytest.mark.parametrize(
    ("other", "name", "reason"),
    [
        ({"size": (64, 64)}, "psf1.h5", "is on a grid of 64 x 64"),
        ({"size": (64, 64)}, "facets.h5", "is on one of 64 x 64"),
        ({"bands": 2}, "psf1.h5", "differ in their facets or bands"),
        ({}, "psf10.h5", "sparsification 10"),
        ({"stokes": "IV"}, "cycle0/verdict.json", "differ in their Stokes"),
    ],
)
def test_a_file_of_another_run_is_refused(tmp_path, capsys, other, name, reason):
    stranger = Telescope(tmp_path / "other", POINT, **other)
    main(stranger.arguments(0))
    stranger.write_psfs(10)
    flag = {"p": "psfs", "f": "facets", "c": "previous"}[name[0]]

    own = [word for word in Telescope(tmp_path, POINT).arguments(0) if not word.startswith(f"--{flag}=")]

    status = main([*own, f"--{flag}={stranger.folder / name}"])

    assert status == 1 and reason in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "cycle0").iterdir()] == ["cube.h5"]


def test_a_cube_with_nan_is_refused(tmp_path, capsys):
    arguments, path = Telescope(tmp_path, POINT).arguments(0), tmp_path / "cycle0" / "cube.h5"
    pixels = Cube.read(path).pixels[...].copy()
    pixels[1, 0, 70, 70] = np.nan
    replace(Cube.read(path), pixels=pixels).write(path)

    assert main(arguments) == 1 and "not finite" in capsys.readouterr().err


def test_a_run_can_be_moved_between_cycles(tmp_path):
    main(Telescope(tmp_path / "here", POINT).arguments(0))
    (tmp_path / "here").rename(tmp_path / "there")

    verdict = Verdict.read(tmp_path / "there" / "cycle0" / "verdict.json")

    assert verdict.needed == {tmp_path / "there" / "cycle0" / f"{name}.h5" for name in ("cube", "model", "mask")}


@pytest.mark.parametrize("text", ["", "[]", '{"kind": "verdict", "format_version": 1}'])
def test_a_damaged_verdict_is_refused(tmp_path, text):
    (tmp_path / "verdict.json").write_text(text)

    with pytest.raises(InputError, match="damaged"):
        Verdict.read(tmp_path / "verdict.json")


@pytest.mark.parametrize(
    ("text", "meant"),
    [("5 mJy", Threshold(0.005, False)), ("3sigma", Threshold(3, True)), (0, Threshold(0, False)), ("auto", None)],
)
def test_thresholds_are_read_and_written_back(text, meant):
    options = parse_options(DeconvolveOptions, {"threshold": text})

    assert options.threshold == meant and parse_options(DeconvolveOptions, dump_options(options)) == options


@pytest.mark.parametrize("text", [0.005, "-1Jy", "-3sigma", "3 arcsec", "deep"])
def test_a_threshold_needs_a_unit_and_no_sign(text):
    with pytest.raises(InputError, match="threshold"):
        parse_options(DeconvolveOptions, {"threshold": text})
