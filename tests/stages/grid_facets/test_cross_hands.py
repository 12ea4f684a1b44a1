"""Samples in which only the cross hands are flagged."""

import numpy as np
import pytest

from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.runtime import log
from support.gridder_files import stage
from support.ingested import ingest, noise, weigh
from support.measurement_sets import CIRCULAR, LINEAR, make_ms, point_sources

IMAGE = "--image-size=32", "--image-cell=30arcsec"
FLUX = {"I": 1.0, "Q": 0.3, "U": -0.2, "V": 0.1}


def dirty(folder, stokes):
    """By Stokes letter, (band, y, x); and the warnings of weigh."""
    seen, facets = ["--visibilities", folder / "vis.h5"], ["--facets", folder / "facets.h5"]
    weigh([folder / "vis.h5"], folder / "w.h5", *IMAGE, "--image-bands=2", f"--image-stokes={stokes}")
    warnings = list(log.record.warnings)
    files = "--jones", folder / "jones.h5", "--weights", folder / "w.h5"
    for words in [
        ("tessellate", *seen, *IMAGE, "--output", facets[1]),
        ("compute_jones", *seen, *facets, "--output", folder / "jones.h5"),
        ("grid_facets", *seen, *facets, *files, f"--image-stokes={stokes}", "--output", folder / "tiles.h5"),
        ("normalize", "--facet-images", folder / "tiles.h5", *facets, "--output", folder / "cube.h5"),
    ]:
        assert stage(*words) == 0
    return dict(zip(stokes, np.array(Cube.read(folder / "cube.h5").pixels[...]).swapaxes(0, 1))), warnings


@pytest.mark.parametrize(("correlations", "crossed"), [(LINEAR, "UV"), (CIRCULAR, "QU")])
def test_no_stokes_image_depends_on_which_others_are_made(tmp_path, correlations, crossed):
    def flag(rows, frequencies):
        return (noise(3, 1)(rows, frequencies).real > np.c_[[1, 1, 1, 2, 2, 2]]) & np.array([0, 1, 0, 0], bool)

    source = point_sources([(0, 0, *FLUX.values())], correlations)
    ms = make_ms(
        tmp_path / "a.ms", lambda *at: source(*at) + 100 * flag(*at), correlations=correlations, flag=flag, span=20000
    )
    ingest(ms, tmp_path / "vis.h5")
    together, warnings = dirty(tmp_path, "IQUV")
    for letter, planes in (dirty(tmp_path, "I")[0] | dirty(tmp_path, crossed)[0]).items():
        np.testing.assert_allclose(together[letter], planes, atol=2e-4)
    for letter, flux in FLUX.items():
        np.testing.assert_allclose(together[letter][:, 16, 16], flux, atol=2e-4)
    assert warnings == []


def test_cross_hands_that_are_all_flagged_are_told_and_leave_stokes_i(tmp_path):
    ingest(make_ms(tmp_path / "a.ms", flag=np.array([0, 1, 1, 0], bool)), tmp_path / "vis.h5")
    planes, (warning,) = dirty(tmp_path, "IV")
    np.testing.assert_allclose(planes["I"][:, 16, 16], 1, atol=2e-4)
    assert "Stokes V is empty" in warning
