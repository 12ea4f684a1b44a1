"""SKA-Low's and the MWA's beams, on stations and dipoles whose response follows from their geometry."""

import os
import shutil
from dataclasses import replace
from importlib.util import find_spec
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import ITRS, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from casacore import tables

from facetflow.stages.compute_jones.beam import beam_terms
from facetflow.stages.core.beams import beam_problems, open_beam
from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.maths.geometry import Direction, unit_vectors
from facetflow.stages.core.options.jones import BeamOptions
from support.jones import C, square_facets
from support.measurement_sets import CENTRE, get_column, make_ms, open_table, put_column

pytestmark = pytest.mark.skipif(not find_spec("everybeam"), reason="everybeam is not installed")


def terrestrial(vectors, time):
    with iers.conf.set_temp("auto_download", False):
        sky = SkyCoord(
            *np.transpose(vectors),
            representation_type="cartesian",
            frame="gcrs",
            obstime=(at := Time(time * units.s.to("d"), format="mjd")),
        )
        return sky.transform_to(ITRS(obstime=at)).cartesian.xyz.value.T


def local_axes(position):
    """East, north and up."""
    return Direction(
        np.arctan2(position[1], position[0]), np.arctan(position[2] / np.hypot(*position[:2]) / (1 - 1 / 298.257) ** 2)
    ).axes


@pytest.fixture(scope="module")
def ska_low(tmp_path_factory):
    """The observation, and each station's (element, 3) offsets."""
    ms = make_ms(tmp_path_factory.mktemp("low") / "a.ms", antennas=4, dumps=3, span=7200)
    put_column(ms / "OBSERVATION", "TELESCOPE_NAME", np.array(["OSKAR 2.8"]))
    positions = get_column(ms / "ANTENNA", "POSITION")
    axes = np.array([local_axes(position) for position in positions])
    offsets = np.random.default_rng(0).uniform(-17, 17, (4, 12, 2)) @ axes[:, :2]
    columns = {"POSITION": positions, "COORDINATE_AXES": axes, "ELEMENT_OFFSET": offsets}
    described = [tables.makearrcoldesc(name, 0.0, keywords={"QuantumUnits": ["m"] * 3}) for name in columns]
    described.append(tables.makearrcoldesc("ELEMENT_FLAG", False))
    with tables.table(str(ms / "PHASED_ARRAY"), tables.maketabdesc(described), nrow=4, ack=False) as table:
        for name, values in (columns | {"ELEMENT_FLAG": np.zeros((4, 12, 2), bool)}).items():
            table.putcol(name, values)
        with open_table(ms, write=True) as main:
            main.putkeyword("PHASED_ARRAY", table)
    return describe(ms).observation, offsets


def test_ska_low_has_the_array_factor_of_its_elements(ska_low):
    observed, offsets = ska_low
    directions, time = unit_vectors(CENTRE.radec([[0, 0], [0.02, 0], [-0.01, 0.03]])), observed.times[:1]
    paths = offsets @ (terrestrial(directions, time[0]) - terrestrial(directions[:1], time[0])).T
    expected = np.abs(np.exp(2j * np.pi * 150e6 / C * paths).mean(1)).T
    arguments = directions, time, np.array([150e6]), np.arange(4)

    factor, full = (
        open_beam(BeamOptions(model="auto", mode=mode), observed).response(*arguments)[:, 0, 0]
        for mode in ("array_factor", "full")
    )

    assert expected.min() < 0.7
    np.testing.assert_allclose(np.abs(factor[..., 0]), expected, atol=1e-3)
    sizes = np.linalg.norm(full, axis=-1) / 2**0.5
    np.testing.assert_allclose(sizes / sizes[0], expected, atol=0.02)  # the element changes little over two degrees
    assert 0.7 < sizes[0, 0] < 1.05


def test_forks_give_the_values_of_one_process(ska_low, monkeypatch):
    forks = Mock(wraps=os.fork)
    monkeypatch.setattr("os.fork", forks)
    monkeypatch.setattr("threading.active_count", lambda: 1)  # pytest-xdist has threads of its own
    monkeypatch.setattr("facetflow.stages.compute_jones.parallel._LEAST_WORK", 100)
    observed = replace(ska_low[0], times=ska_low[0].times[0] + 300.0 * np.arange(30))
    beam, facets = open_beam(BeamOptions(model="ska_low"), observed), square_facets(4, 64, 1e-3, CENTRE)
    (one, mean), (two, other) = (beam_terms(beam, facets, 1 << 26, threads) for threads in (1, 2))
    assert forks.call_count == 3  # for the term, and for the mean at the pixels and at the facets
    np.testing.assert_array_equal(one.read(slice(0, 30)), two.read(slice(0, 30)))
    np.testing.assert_array_equal(mean.smooth, other.smooth)


def write_dipoles(path):
    """Short dipoles at the tile's middle, X along east and Y along north, as spherical waves of order 1."""
    with h5py.File(path, "w") as file:
        file["modes"] = np.array([[1, 2] * 3, [-1, -1, 0, 0, 1, 1], [1] * 6], float)  # type, m and n
        for hand, phases in {"X": (0, 180), "Y": (90, 90)}.items():
            for dipole in range(1, 17):
                file[f"{hand}{dipole}_167680000"] = np.array(
                    [[0, 1, 0, 0, 0, 1], [0, phases[0], 0, 0, 0, phases[1]]], float
                )
    return path


def test_the_mwas_dipoles_are_projected_on_north_and_east(tmp_path, real_ms, monkeypatch):
    monkeypatch.delenv("MWA_BEAM_FILE", raising=False)
    ms = shutil.copytree(real_ms("mwa_cotter"), tmp_path / "a.ms")
    put_column(ms / "MWA_TILE_POINTING", "DELAYS", np.zeros((1, 16), np.int32))
    observed = describe(ms).observation
    assert "MWA_BEAM_FILE" in beam_problems(BeamOptions(model="auto"), observed)[0]
    options = BeamOptions(model="auto", files=(str(write_dipoles(tmp_path / "mwa_full_embedded_element_pattern.h5")),))
    positions, time = observed.centre.radec([[0.3, 0.1], [-0.2, 0.4], [0.1, -0.5]]), observed.times[:1]

    found = open_beam(options, observed).response(unit_vectors(positions), time, np.array([168e6]), np.zeros(1, int))

    dipoles = local_axes(observed.antenna_positions[0])[:2]
    expected = np.array([dipoles @ terrestrial(Direction(*one).axes[[1, 0]], time[0]).T for one in positions])
    found = found.reshape(3, 2, 2)
    phases = np.sign((found * expected).sum((0, 2)))[:, None]  # those of the two feeds are arbitrary
    np.testing.assert_allclose(found / phases, expected, atol=3e-3)
