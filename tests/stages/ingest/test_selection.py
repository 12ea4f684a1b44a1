"""The selection keys, and the move to another centre or frame."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.ingest.cli import main
from facetflow.stages.simulate.arrays import spiral_array, track
from facetflow.stages.simulate.writer import Chunk, Setup, write_ms
from support.frames import by_casacore
from support.ingested import dirty_from_files, ingest, refusal
from support.measurement_sets import CENTRE, C, get_column, make_ms, point_sources, put_column

WINDOWS = np.array([np.linspace(160e6, 140e6, 9), np.linspace(200e6, 240e6, 9)])


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    path = make_ms(tmp_path_factory.mktemp("set") / "a.ms", windows=WINDOWS)
    time = get_column(path, "TIME")
    put_column(path, "SCAN_NUMBER", (3 + 2 * ((time - time.min() + 1) // 180)).astype(np.int32))
    return path


@pytest.fixture(scope="module")
def sample(ms):
    """What the selections are about, for every (row, chan)."""
    rows = {name: get_column(ms, name)[:, None] for name in ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID")}
    metres, frequency = np.hypot(*get_column(ms, "UVW").T[:2])[:, None], WINDOWS[rows["DATA_DESC_ID"][:, 0]]
    elapsed = rows["TIME"] - rows["TIME"].min()
    uvw = get_column(ms, "UVW")
    rows |= {"length": np.sqrt((uvw**2).sum(1))[:, None], "w": abs(uvw[:, 2:]), "step": np.rint(elapsed / 60)}
    return rows | {"m": metres, "nu": frequency, "lambda": metres * frequency / C, "s": elapsed, "chan": np.arange(9)}


def kept(found, rows):
    result = np.zeros((rows, 9), bool)
    for block in found.blocks:
        result[np.ix_(block.rows[...], found.observation.windows[block.window].channels)] = block.weight[...] > 0
        assert not block.values["I"][...][block.weight[...] == 0].any()
    return result


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        (["uv-min=300m", "uv-max=1.5km"], lambda s: (s["m"] >= 300) & (s["m"] <= 1500)),
        (["uv-min=200lambda", "uv-max=0.9 kλ"], lambda s: (s["lambda"] >= 200) & (s["lambda"] <= 900)),
        (["channels=[0, 2-6]"], lambda s: np.isin(s["chan"], [0, 2, 3, 4, 5, 6])),
        (["channels=3~8", "windows=1"], lambda s: (s["chan"] >= 3) & (s["DATA_DESC_ID"] == 1)),
        (["frequency-range=[150MHz, 0.21GHz]"], lambda s: (s["nu"] >= 150e6) & (s["nu"] <= 210e6)),
        (["time-range=[2min, 300s]"], lambda s: (s["s"] >= 120) & (s["s"] <= 300)),
        (["scans=[3, 6-9]"], lambda s: s["step"] // 3 != 1),
        (["integrations=2-8", "alternate=odd"], lambda s: np.isin(s["step"], [3, 5, 7])),
        (["alternate=even"], lambda s: s["step"] % 2 == 0),
        (["baseline-min=300m", "baseline-max=1.5km"], lambda s: (s["length"] >= 300) & (s["length"] <= 1500)),
        (["w-max=30m"], lambda s: s["w"] <= 30),
        (["antennas=st00[0-4]", "exclude-antennas=ST000,ST001"], lambda s: (s["ANTENNA1"] > 1) & (s["ANTENNA2"] < 5)),
    ],
)
def test_selections_keep_exactly_what_they_say(ms, sample, tmp_path, flags, wanted):
    found = ingest(ms, tmp_path / "v.h5", *(f"--data-{flag}" for flag in flags))
    expected = np.broadcast_to(wanted(sample), sample["nu"].shape)
    assert 0.05 < expected.mean() < 0.95
    assert (kept(found, len(expected)) == expected).all()


def test_a_baseline_is_longer_than_its_uv_distance(ms, sample, tmp_path):
    row = (sample["length"] - sample["m"]).argmax()
    limit = (sample["length"][row, 0] + sample["m"][row, 0]) / 2
    for key, is_kept in ("baseline-min", True), ("uv-min", False):
        assert kept(ingest(ms, tmp_path / "v.h5", f"--data-{key}={limit}m"), len(sample["m"]))[row].all() == is_kept


def test_scans_and_integrations_that_are_not_there(ms, tmp_path, capsys):
    common = "--ms", ms, "--output", tmp_path / "v.h5"
    assert "has scans 3, 5, 7, 9" in refusal(capsys, main, *common, "--data-scans=4")
    assert "has integrations 0 to 11" in refusal(capsys, main, *common, "--data-integrations=12-20")
    ingest(ms, tmp_path / "v.h5", "--data-scans=3,4")
    assert [warning.split(" in ")[0] for warning in log.record.warnings] == ["data.scans: 4 matches nothing"]


def test_dates_select_times(ms, sample, tmp_path):
    start = datetime(1858, 11, 17) + timedelta(seconds=sample["TIME"].min())
    first, last = (start + timedelta(seconds=60)).isoformat(), (start + timedelta(hours=1, seconds=130)).isoformat()
    found = ingest(ms, tmp_path / "v.h5", f'--data-time-range=["{first}", "{last}+01:00"]')
    assert (found.observation.times - sample["TIME"].min()).tolist() == [60, 120]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--data-uv-min=100km", "data.uv_min"),
        ("--data-channels=9-20", "data.channels"),
        ("--data-windows=2", "data.windows"),
        ("--data-time-range=[2019-03-01T00:00:00, 2019-03-02T00:00:00]", "runs from 2000-01-0"),
        ("--data-antennas=ST001", "leave no baseline"),
        ("--data-exclude-antennas=ST0007", "Did you mean ST007?"),
        ("--data-column=DATAS", "Did you mean DATA?"),
        ("--data-column=UVW", "no column UVW of visibilities"),
        ("--data-weight-column=DATA", "data.weight_column"),
        ("--data-field=3", "0 (field0)"),
        ("--image-centre=[150deg, -50deg]", "100 degrees from image.centre"),
    ],
)
def test_a_selection_that_cannot_work_says_why(ms, tmp_path, capsys, flag, message):
    assert message in refusal(capsys, main, "--ms", ms, "--output", tmp_path / "v.h5", flag)


def test_entries_that_match_nothing_are_reported(ms, tmp_path):
    ingest(ms, tmp_path / "v.h5", "--data-windows=[0, 5]", "--data-exclude-antennas=RS*", "--centre-of", ms)
    assert [message.split(":")[0] for message in log.record.warnings] == ["data.exclude_antennas", "data.windows"]


def test_options_survive_being_written_back():
    data = {"field": "3C 48", "uv_min": "80lambda", "uv_max": "2km", "channels": "1,4-7", "antennas": ["CS*"]}
    data |= {"time_range": ["2019/03/01/21:30:00", "2h"], "frequency_range": ["120MHz", "140MHz"]}
    image = {"size": 64, "cell": "1arcsec", "centre": "12:30:00 -00.30.00"}
    options = parse_options(Options, {"ms": "a.ms", "data": data, "image": image})
    assert options.image.centre == pytest.approx(np.radians([187.5, -0.5]))
    assert options.data.channels == ((1, 1), (4, 7))
    assert parse_options(Options, dump_options(options)) == options


@pytest.mark.parametrize(
    "data", [{"uv_min": 5}, {"uv_max": "-1m"}, {"channels": "7-3"}, {"time_range": ["2h", "1h"]}, {"windows": -1}]
)
def test_ambiguous_selections_are_refused(data):
    with pytest.raises(InputError, match=f"data.{next(iter(data))}: found"):
        parse_options(Options, {"ms": "a.ms", "data": data, "image": {"size": 64, "cell": "1arcsec"}})


def test_fields_are_chosen_by_number_or_name(tmp_path, capsys):
    array, fields = spiral_array(3, 500), [CENTRE, Direction(2.6, 0.9), Direction(2.5, 0.8)]
    rows, ms = track(array, CENTRE, 4.5e9 + np.arange(2.0), 1), tmp_path / "a.ms"
    write_ms(ms, Setup(array, fields, [np.array([1e8])]), [Chunk(rows, 1, field=1), Chunk(rows, 2, field=2)])
    assert "1 (field1), 2 (field2)" in refusal(capsys, main, "--ms", ms, "--output", tmp_path / "v.h5")
    for choice, number in ("1", 1), ("FIELD2", 2):
        found = ingest(ms, tmp_path / "v.h5", f"--data-field={choice}")
        assert found.observation.centre == fields[number]
        assert found.blocks[0].values["I"][...].ravel().tolist() == [number] * 6


def lm_about(centre, source):
    """By casacore and astropy, of a J2000 source in the centre's own frame."""
    middle = SkyCoord(centre.ra, centre.dec, unit="rad", frame="fk5")
    source = by_casacore(source.ra.rad, source.dec.rad, "J2000", centre.frame)
    radius, angle = np.sin(middle.separation(source).rad), middle.position_angle(source).rad
    return radius * np.sin(angle), radius * np.cos(angle)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (CENTRE, Direction(CENTRE.ra + 0.03, CENTRE.dec - 0.02, "ICRS")),
        (CENTRE, Direction(CENTRE.ra - 0.01, CENTRE.dec, "B1950")),
        (Direction(0.001, 1.56, "B1950"), Direction(3.0, 1.565)),
    ],
)
def test_sets_with_other_centres_and_frames_see_a_source_at_one_place(tmp_path, first, second):
    source = SkyCoord(first.ra, first.dec, unit="rad", frame="fk5").directional_offset_by(1 * units.rad, 2 * units.deg)
    sets = [
        make_ms(tmp_path / f"{k}.ms", point_sources([(*lm_about(centre, source), 1)]), centre=centre, span=3e4)
        for k, centre in enumerate([first, second])
    ]
    found = ingest(sets[1], tmp_path / "v.h5", "--centre-of", sets[0])
    assert found.observation.centre == first
    assert lm_about(first, by_casacore(second.ra, second.dec, second.frame, "J2000")) == pytest.approx(
        first.lmn(found.observation.phase_centre)[:2], abs=1e-9
    )
    assert dirty_from_files([found], [lm_about(first, source)]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("frame", ["J2000", "B1950"])
def test_data_are_moved_to_the_image_centre(tmp_path, frame):
    own, source = Direction(CENTRE.ra, CENTRE.dec, frame), SkyCoord(152, 49, unit="deg", frame="fk5")
    ms = make_ms(tmp_path / "a.ms", point_sources([(*lm_about(own, source), 2)]), centre=own)
    found = ingest(ms, tmp_path / "v.h5", "--image-centre=[10h08m00s, 49deg]")
    assert found.observation.centre.frame == frame
    np.testing.assert_allclose(found.blocks[0].values["I"][...], 2, atol=1e-5)
