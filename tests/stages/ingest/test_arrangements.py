"""However a set arranges or labels its data, they give the same image, or the user is told."""

import re
import tarfile

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.runtime import log
from facetflow.stages.degrid_predict.column import ColumnWriter
from facetflow.stages.ingest.cli import main
from facetflow.stages.simulate.arrays import spiral_array, track, transit_time
from facetflow.stages.simulate.writer import Chunk, Setup, write_ms
from support.ingested import dirty_from_files, ingest, refusal, weigh
from support.measurement_sets import CENTRE, C, fringe, get_column, make_ms, open_table, point_sources, put_column

SOURCE = (0.004, -0.003)
PIXELS = [SOURCE, (0, 0), (0.002, 0.001), (-0.005, 0.004)]
BAND = np.linspace(140e6, 160e6, 6)


def arranged(path, centres=(CENTRE,), windows=(BAND,), dumps=range(12)):
    """One observation of SOURCE, with its dumps dealt out among fields and its channels among windows."""
    array = spiral_array(8, 2000.0)
    times, chunks = transit_time(array, CENTRE) + 600.0 * np.array(dumps), []
    for field, centre in enumerate(centres):
        rows = track(array, centre, times[field :: len(centres)], 60.0, False)
        source = point_sources([(*centre.lmn(CENTRE.radec(SOURCE))[:2], 1)])
        chunks += [Chunk(rows, source(rows, band), window=number, field=field) for number, band in enumerate(windows)]
    write_ms(path, Setup(array, centres, windows), chunks)
    return path


def briggs_image(folder, sets, *flags):
    paths = [folder / f"{number}.h5" for number in range(len(sets))]
    files = [ingest(ms, path, *flags) for ms, path in zip(sets, paths)]
    assert log.record.warnings == []
    weights, image = weigh(paths, folder / "w.h5", "--image-size=64", "--image-cell=30arcsec"), np.zeros(len(PIXELS))
    for entry in weights.blocks:
        block = files[entry.ms].blocks[entry.block]
        frequencies = files[entry.ms].observation.windows[block.window].frequencies
        weighted = entry.weight[...] * block.values["I"][...]
        image += [(weighted * fringe(block.uvw[...], frequencies, *lm).conj()).real.sum() for lm in PIXELS]
    return image / weights.bands.weights.sum()


def test_fields_windows_and_files_give_one_image(tmp_path):
    expected = briggs_image(tmp_path, [arranged(tmp_path / "plain.ms")])
    fields = [arranged(tmp_path / "fields.ms", [CENTRE] * 3)]
    put_column(fields[0] / "FIELD", "NAME", np.array(["target"] * 3))
    for sets, flags in [
        *((fields, [f"--data-field={value}"]) for value in ("auto", "Target", "[0, 1, 2]", "2,0,1", "all")),
        ([arranged(tmp_path / "windows.ms", windows=[BAND[:3:-1], BAND[:4]])], []),
        ([arranged(tmp_path / f"part{part}.ms", dumps=range(part, 12, 2)) for part in range(2)], []),
    ]:
        np.testing.assert_allclose(briggs_image(tmp_path, sets, *flags), expected, atol=1e-6)
    assert len(ingest(fields[0], tmp_path / "one.h5", "--data-field=1").observation.times) == 4


@pytest.mark.parametrize(("arcsec", "choice"), [(0.8, "auto"), (600, "all")])
def test_each_field_is_turned_from_its_own_centre(tmp_path, capsys, arcsec, choice):
    ms = arranged(tmp_path / "a.ms", [CENTRE, Direction(CENTRE.ra, CENTRE.dec + np.radians(arcsec / 3600))])
    product = ingest(ms, tmp_path / "a.h5", f"--data-field={choice}")
    assert [block.field for block in product.blocks] == [0, 1]
    assert product.observation.phase_centre_of(1)[1] == pytest.approx(CENTRE.dec + np.radians(arcsec / 3600), abs=1e-9)
    for block in product.blocks:
        np.testing.assert_allclose(block.values["I"][...], fringe(block.uvw[...], BAND, *SOURCE), atol=1e-5)
    if choice == "all":
        put_column(ms / "FIELD", "NAME", np.array(["mosaic"] * 2))
        for value in "auto", "mosaic":
            assert "several fields" in refusal(
                capsys, main, "--ms", ms, "--output", tmp_path / "b", f"--data-field={value}"
            )


def test_the_shift_that_chgcentre_leaves_is_read_and_written(tmp_path):
    ms, shift = make_ms(tmp_path / "a.ms", point_sources([(*SOURCE, 1)]), span=20000), (0.02, -0.05)
    turns = np.outer(get_column(ms, "UVW")[:, :2] @ shift, BAND / C)
    put_column(ms, "DATA", get_column(ms, "DATA") * np.exp(-2j * np.pi * turns)[..., None])
    with open_table(ms / "FIELD", write=True) as fields:
        fields.putkeywords({"WSCLEAN_DL": shift[0], "WSCLEAN_DM": shift[1]})
    file = ingest(ms, tmp_path / "a.h5")
    centre = file.observation.centre
    np.testing.assert_allclose(CENTRE.lmn([centre.ra, centre.dec])[:2], shift)
    lm = centre.lmn(CENTRE.radec(SOURCE))[:2]
    assert dirty_from_files([file], [lm]) == pytest.approx(1, abs=1e-5)
    assert log.record.warnings == []
    with ColumnWriter([file.observation], "MODEL_DATA", "write") as writer:
        writer.put(0, file.blocks[0], {"I": fringe(file.blocks[0].uvw[...], BAND, *lm)})
    np.testing.assert_allclose(get_column(ms, "MODEL_DATA"), get_column(ms, "DATA"), atol=1e-5)


def test_stated_units_are_honoured_or_refused(tmp_path, capsys):
    ms = make_ms(tmp_path / "a.ms")
    for name, column, units, scale in [
        ("FIELD", "PHASE_DIR", ["deg", "deg"], 180 / np.pi),
        ("SPECTRAL_WINDOW", "CHAN_FREQ", ["MHz"], 1e-6),
    ]:
        with open_table(ms / name, write=True) as table:
            table.putcol(column, table.getcol(column) * scale)
            table.putcolkeyword(column, "QuantumUnits", units)
    seen = ingest(ms, tmp_path / "a.h5").observation
    np.testing.assert_allclose(
        [seen.centre.ra, seen.centre.dec, *seen.windows[0].frequencies], [CENTRE.ra, CENTRE.dec, *BAND]
    )
    with open_table(ms, write=True) as table:
        table.putcolkeyword("UVW", "QuantumUnits", ["km"] * 3)
    assert re.search("UVW .* km", refusal(capsys, main, "--ms", ms, "--output", tmp_path / "a.h5"))


@pytest.mark.parametrize(
    ("subtable", "change", "words"),
    [
        ("FIELD", lambda table: table.putkeyword("OTHER_SHIFT", 0.1), "OTHER_SHIFT"),
        ("", lambda table: table.putcolkeyword("DATA", "GAINS_APPLIED", "yes"), "GAINS_APPLIED"),
        ("", lambda table: table.putcolkeyword("DATA", "QuantumUnits", ["K"]), "unit 'K'"),
        ("", lambda table: table.putcolkeyword("DATA", "pol_convention", "sum"), "half"),
        ("", lambda table: table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "APP"}), "labelled APP"),
        ("", lambda table: table.putcolkeyword("TIME", "MEASINFO", {"type": "epoch", "Ref": "LAST"}), "labelled LAST"),
        ("", lambda table: table.putcell("FIELD_ID", 5, 3), "FIELD_ID"),
        ("", lambda table: table.putcol("FEED1", np.arange(table.nrows(), dtype="i4") % 3), "several feeds"),
        ("ANTENNA", lambda table: table.putcell("FLAG_ROW", 2, True), "flags ST002"),
        ("SPECTRAL_WINDOW", lambda table: table.putcell("FLAG_ROW", 0, True), "flags window 0"),
    ],
)
def test_what_a_set_says_of_itself_is_not_passed_over(tmp_path, subtable, change, words):
    ms = make_ms(tmp_path / "a.ms")
    with open_table(ms / subtable, write=True) as table:
        change(table)
    ingest(ms, tmp_path / "a.h5")
    assert re.search(words, *log.record.warnings)


def test_a_column_that_sisco_compressed_is_read(tmp_path):
    ms = make_ms(tmp_path / "a.ms", point_sources([(*SOURCE, 1)]))
    column = tables.makearrcoldesc("PACKED", 0j, shape=[6, 4], options=5, valuetype="complex")
    with open_table(ms, write=True) as table:
        table.addcols(
            tables.maketabdesc(column),
            {"TYPE": "SiscoStMan", "NAME": "s", "SPEC": {"deflate_level": 1, "predict_level": 2}},
        )
        table.putcol("PACKED", table.getcol("DATA"))
    for flags in [], ["--data-exclude-antennas=ST003"]:
        (block,) = ingest(ms, tmp_path / "a.h5", "--data-column=PACKED", *flags).blocks
        np.testing.assert_allclose(block.values["I"][...], fringe(block.uvw[...], BAND, *SOURCE), atol=1e-5)


def without_locks(ms):
    for lock in ms.rglob("table.lock"):
        lock.unlink()
    return {path: path.read_bytes() for path in ms.rglob("table.*")}


def test_rows_that_a_lost_lock_file_hides_are_recovered(tmp_path):
    ms = make_ms(tmp_path / "a.ms", point_sources([(*SOURCE, 1)]), dumps=300)
    for table, stale in (ms, 100), (ms / "ANTENNA", 0), (ms / "FIELD", 0):
        description = bytearray((table / "table.dat").read_bytes())
        description[21:25] = stale.to_bytes(4)
        (table / "table.dat").write_bytes(description)
    before = without_locks(ms)
    (block,) = ingest(ms, tmp_path / "a.h5").blocks
    assert block.rows.shape == (300 * 28,)
    np.testing.assert_allclose(block.values["I"][...], fringe(block.uvw[...], BAND, *SOURCE), atol=1e-5)
    assert re.search("without its table.lock", *log.record.warnings)
    assert {path: path.read_bytes() for path in before} == before


def test_a_real_set_without_lock_files_holds_what_its_uvfits_file_does(shared, tmp_path):
    with tarfile.open(shared / "data/uvfits/vlba_3c84.ms.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    seen = ingest(tmp_path / "vlba_3c84.ms", tmp_path / "a.h5").observation
    with fits.open(shared / "data/uvfits/vlba_3c84.uvfits") as original:
        assert seen.antenna_names == tuple(
            name.decode().strip() for name in np.asarray(original["AIPS AN"].data)["ANNAME"]
        )
        assert seen.windows[0].frequencies == pytest.approx([original[0].header["CRVAL4"]])
