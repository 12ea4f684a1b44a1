from dataclasses import replace

import numpy as np
import pytest

from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.sky.as_sources import as_sources
from facetflow.stages.core.sky.components import Components
from support.run_products import ARCSEC, CHANNELS, GRID, model_of, power_laws, sources_model

SHAPES = np.array([[0, 0, 0], [12.0, 5, 0.7], [3, 0, 2.5]])
MODEL = sources_model(
    np.array([10.25, 50.5, 90.9]), np.array([3.1, 40, 77.7]), SHAPES, power_laws([1, 2, 3], [0, -1, 1])
)


@pytest.fixture(autouse=True)
def warnings(monkeypatch):
    monkeypatch.setattr(log.record, "warnings", [])


def ends_on_the_sky(model):
    """(source, axis, 3): the chord between the two ends of each axis."""
    sources, grid = model.sources, model.grid
    steps = (sources.shapes[:, :2] * [1, 1j]) * np.exp(1j * sources.shapes[:, 2:]) / 2  # north + i east
    ends = [
        GRID.centre.lmn(
            grid.centre.radec(np.stack(grid.lm(sources.x[:, None] - s.imag, sources.y[:, None] + s.real), -1))
        )
        for s in (steps, -steps)
    ]
    return ends[0] - ends[1]


def test_pixels_come_back_on_their_pixels_and_absent_stokes_parameters_are_zero():
    model = model_of([5, 60], [7, 20], power_laws([[1.0, 0.1], [2, -0.2]], [0, -1]), stokes="IV")

    found = as_sources(Components.from_model(model), GRID, "IQV", model.frequencies)

    np.testing.assert_array_equal([found.sources.x, found.sources.y], [model.x, model.y])
    np.testing.assert_allclose(found.sources.flux, np.insert(model.flux, 1, 0, axis=1))
    assert found.true_sky and not log.record.warnings


def test_sources_stay_where_and_what_they_are_on_the_sky_in_a_distant_grid():
    grid = ImageGrid(30000, 30000, 7 * ARCSEC, Direction(GRID.centre.ra + 0.4, GRID.centre.dec + 0.2))

    found = as_sources(Components.from_model(MODEL), grid, "I", MODEL.frequencies)

    np.testing.assert_allclose(Components.from_model(found).radec, Components.from_model(MODEL).radec, atol=1e-12)
    np.testing.assert_allclose(found.sources.flux, MODEL.sources.flux)
    before, after = (chords.mT @ chords / GRID.cell**2 for chords in map(ends_on_the_sky, (MODEL, found)))
    np.testing.assert_allclose(after, before, atol=1e-4)


def test_what_lies_off_the_image_is_left_out_and_reported():
    found = as_sources(Components.from_model(MODEL), replace(GRID, width=80), "I", MODEL.frequencies)

    assert found.sources.x == pytest.approx([2.25, 42.5])
    assert "1 of the model's 3 components lie off the image" in log.record.warnings[0]


def test_an_empty_sky_gives_an_empty_model():
    assert not len(as_sources(Components.from_model(Model.empty(GRID, "I", CHANNELS)), GRID, "IQ", CHANNELS).sources)
