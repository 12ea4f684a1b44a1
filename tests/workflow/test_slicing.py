"""Where data are cut into planes and intervals, what each then holds, and what the check says of them."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.products.visibilities import Visibilities
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.ingest import keep, plan
from facetflow.stages.ingest.cli import main as ingest
from facetflow.workflow.planning import describe as plans
from facetflow.workflow.planning import slicing
from facetflow.workflow.running.launch import check_only
from facetflow.workflow.settings.config import parse_config
from facetflow.workflow.settings.fields import parse_fields
from facetflow.workflow.slices import transpose
from facetflow.workflow.slices.cutting import Channels, Times
from support.measurement_sets import CENTRE, get_column, make_ms, open_table, put_column

CHANNELS = 1.42e9 + 1e5 * np.arange(12)
IMAGE = {"size": 64, "cell": "3arcsec"}


def edges(*sets, **image):
    log.record.warnings.clear()
    options = parse_config({"ms": "any", "image": IMAGE | image})
    return np.array(slicing.slice_edges(options.image, [describe(path).observation for path in sets]))


def test_planes_lie_on_the_grid_of_the_channels_whatever_their_order_and_across_a_gap(tmp_path):
    ms = make_ms(tmp_path / "a.ms", windows=[CHANNELS[:7:-1], CHANNELS[:6]], dumps=2)

    np.testing.assert_allclose(edges(ms, mode="cube").mean(1), CHANNELS, rtol=1e-13)
    np.testing.assert_allclose(edges(ms, mode="cube", channels_per_plane=5).mean(1), CHANNELS[2] + [0, 5e5, 1e6])
    assert not log.record.warnings


def test_channels_off_the_grid_get_a_warning_and_a_cube_of_gaps_or_of_two_frames_is_refused(tmp_path):
    near, shifted, far = (
        make_ms(tmp_path / f"{offset}.ms", windows=[CHANNELS + offset], dumps=2) for offset in (0, 3e4, 1e7)
    )

    edges(near, shifted, mode="cube")
    assert "reach 30% of a plane's width" in log.record.warnings[0]
    with pytest.raises(InputError, match="112 planes, of which only 24 hold a channel"):
        edges(near, far, mode="cube")
    put_column(shifted / "SPECTRAL_WINDOW", "MEAS_FREQ_REF", [1])
    with pytest.raises(InputError, match=r"TOPOCENT in .* and LSRK in"):
        edges(near, shifted, mode="cube")
    with pytest.raises(InputError, match="either in frequency or in time"):
        edges(near, mode="cube", intervals=2)


def test_the_doppler_drift_of_topocentric_channels_is_astropys(tmp_path):
    ms = make_ms(tmp_path / "a.ms", windows=[1.42e9 + 500 * np.arange(3)], dumps=8, span=8 * 3600)
    seen = describe(ms).observation
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("iers_degraded_accuracy", "ignore"):
        speeds = SkyCoord(CENTRE.ra, CENTRE.dec, unit="rad").radial_velocity_correction(
            obstime=Time(seen.times / 86400, format="mjd"),
            location=EarthLocation(*seen.antenna_positions[0], unit=units.m),
        )

    edges(ms, mode="cube")

    told = float(log.record.warnings[0].split("shifts a line by ")[1].split()[0])
    assert told == pytest.approx(np.ptp(speeds.to_value("km/s")), rel=0.02)


def test_intervals_have_equal_counts_or_follow_the_scans_of_each_night(tmp_path):
    first, same_night, next_night = (make_ms(tmp_path / f"{name}.ms", dumps=8) for name in "abc")
    times, number = np.unique(get_column(first, "TIME"), return_inverse=True)
    for path in first, same_night, next_night:
        put_column(path, "SCAN_NUMBER", np.where(number < 3, 7, 4))
    put_column(same_night, "TIME", times[number] + 1e-4)
    put_column(next_night, "TIME", times[number] + 86400)

    def counts(found):
        return [np.count_nonzero((low <= times) & (times < high)) for low, high in found]

    assert counts(edges(first, same_night, intervals=3)) == [2, 3, 3]
    assert counts(edges(first, same_night, next_night, intervals="scan")) == [3, 5, 0, 0]
    with pytest.raises(InputError, match="only 8 integrations"):
        edges(first, same_night, intervals=9)


@pytest.mark.parametrize("stokes", ["I", "IQUV"])
def test_a_slice_holds_exactly_its_samples_of_the_set(tmp_path, monkeypatch, stokes):
    for module, name, value in [
        (plan, "BLOCK_SAMPLES", 600),
        (plan, "LEAST_DUMPS", 4),
        (keep, "_WANTED_PROBES", 1000),
        (transpose, "JOINED_ROWS", 250),
        (transpose, "SLAB_SAMPLES", 1000),
    ]:
        monkeypatch.setattr(module, name, value)
    rng = np.random.default_rng(0)
    data, flag = rng.normal(size=(336, 12, 4, 2)) @ [1, 1j], rng.random((336, 12, 4)) < [0.3, 0.003, 0, 0]
    ms = make_ms(tmp_path / "a.ms", data, windows=[CHANNELS], flag=flag)
    assert ingest(["--ms", ms, "--output", tmp_path / "a.h5", "--stokes", stokes]) == 0
    assert len(Visibilities.read(tmp_path / "a.h5").blocks) > 4
    transpose.transpose(tmp_path / "a.h5", tmp_path / "b.h5", 2)
    with open_table(ms) as table:
        times = table.getcol("TIME")
    low, high = np.unique(times)[[3, 9]]

    for part, channels, rows in [
        (Channels(tmp_path / "b.h5").between(CHANNELS[4], CHANNELS[6]), slice(4, 6), np.ones(336, bool)),
        (Times(tmp_path / "a.h5").between(low, high), slice(None), (low <= times) & (times < high)),
    ]:
        blocks, good = list(part.blocks), ~flag[:, channels, 0]
        assert sorted(np.concatenate([b.rows for b in blocks])) == np.flatnonzero(rows & good.any(1)).tolist()
        np.testing.assert_array_equal(part.observation.windows[0].frequencies, CHANNELS[channels])
        for block in blocks:
            xx, yy = (np.where(good, data[:, channels, hand], 0)[block.rows] for hand in (0, 3))
            assert (np.diff(np.lexsort((block.time, block.antenna2, block.antenna1))) == 1).all()
            np.testing.assert_array_equal(block.time, times[block.rows])
            np.testing.assert_array_equal(block.weight > 0, good[block.rows])
            np.testing.assert_allclose(block.values["I"], (xx + yy) / 2, atol=1e-6)
            if stokes == "I":
                np.testing.assert_allclose(block.probes.values["Q"], ((xx - yy) / 2)[block.probes.rows], atol=1e-6)
            else:
                bad = False if block.cross_flags is None else block.cross_flags
                assert (bad == (flag[:, channels, 1] & good)[block.rows]).all()


def test_a_cube_that_does_not_fit_the_disk_is_refused_though_one_image_would_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plans, "free_disk", lambda folder: 10**9)
    values = {"ms": str(make_ms(tmp_path / "a.ms", windows=[CHANNELS], dumps=2)), "image": IMAGE | {"size": 1500}}

    assert check_only(parse_fields(values, [], "config"), 1) == 0
    with pytest.raises(InputError, match=r"12 planes of this size need about 1\.\d+ GB of disk, .* room for 1\.0 GB"):
        check_only(parse_fields(values, ["image.mode=cube"], "config"), 1)
    assert check_only(parse_fields(values, ["image.mode=cube", "image.channels_per_plane=3"], "config"), 1) == 0
    assert "in planes of 300 kHz (63.3 km/s)" in capsys.readouterr().out
