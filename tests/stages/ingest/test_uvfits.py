"""UVFITS files in the ways that programs write them, against the sky that was put in, and real ones."""

import tarfile

import numpy as np
import pytest
from astropy.io import fits

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.formats.measurement_set.fingerprint import unchanged
from facetflow.stages.core.formats.uvfits import file as uvfits_file
from facetflow.stages.core.products.images import Cube
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.ingest.cli import main
from support.gridder_files import stage
from support.ingested import ingest, refusal
from support.measurement_sets import fringe
from support.uvfits import MIDNIGHT, OFFSET, STOKES, VLA, Uvfits, table

pytestmark = pytest.mark.filterwarnings("ignore:It is strongly recommended that column names")  # AIPS's have spaces
ONE_IF = {"offsets": ((0.0,),), "signs": (-1,)}
FORMS = {
    "three IFs": Uvfits(),
    "linear feeds, double precision": Uvfits(linear=True, bitpix=-64),
    "no IF axis, descending": Uvfits(axes=("COMPLEX", "STOKES", "FREQ", "RA", "DEC"), **ONE_IF),
    "axes in another order": Uvfits(axes=("COMPLEX", "FREQ", "IF", "STOKES", "RA", "DEC")),
    "two setups": Uvfits(offsets=((0.0, 1e8, -5e7), (3e8, 4e8, 5e8))),
    "no weights": Uvfits(weights=False),
    "over 255 antennas": Uvfits(numbers=(1, 2, 300, 700), baselines="2048"),
    "subarrays": Uvfits(subarrays=2),
    "antennas as parameters": Uvfits(subarrays=2, baselines="separate"),
}


def assert_holds_the_source(found, scale=1):
    for block in found.blocks:
        frequencies = found.observation.windows[block.window].frequencies
        unit = fringe(block.uvw[...], frequencies, *np.multiply(OFFSET, scale)) * (block.weight[...] > 0)
        for letter, flux in zip("IQUV", STOKES):
            np.testing.assert_allclose(block.values[letter][...], flux * unit, atol=2e-5)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_source(tmp_path, monkeypatch, name):
    monkeypatch.setattr(uvfits_file, "_MAPPED_BYTES", 5000)
    form = FORMS[name]
    found = ingest(form.write(tmp_path / "a.uvfits"), tmp_path / "v.h5")
    assert not log.record.warnings
    assert_holds_the_source(found)
    seen, bands = found.observation, len(form.signs)
    expected = [np.sort(form.frequencies(*divmod(number, bands))) for number in range(bands * len(form.offsets))]
    np.testing.assert_allclose([window.frequencies for window in seen.windows], expected, rtol=1e-12)
    share = sum(np.count_nonzero(block.weight[...]) for block in found.blocks) / (48 * bands * 5)
    assert 0.7 < share < 0.9 if form.weights else share == 1
    np.testing.assert_allclose(seen.times - (MIDNIGHT - 2400000.25) * 86400, 30 * np.arange(8), atol=0.01)
    assert found.blocks[0].interval[0] == pytest.approx(30 * form.subarrays, abs=0.01)
    assert np.degrees([seen.centre.ra, seen.centre.dec]) == pytest.approx([150, 50])
    block = found.blocks[0]
    named = {(seen.antenna_names[a], seen.antenna_names[b]) for a, b in zip(block.antenna1[...], block.antenna2[...])}
    pairs = [(a, b) for a in form.numbers for b in form.numbers if a < b]
    assert named == {(f"A{k}-{a}", f"A{k}-{b}") for a, b in pairs for k in range(form.subarrays)}


def test_offsets_from_the_array_s_centre_are_turned_to_its_longitude(tmp_path):
    offset = describe(Uvfits().write(tmp_path / "a.uvfits")).observation.antenna_positions[0] - VLA
    east = np.cross([0, 0, 1], VLA)
    np.testing.assert_allclose(offset, 10 * east / np.linalg.norm(east), atol=1e-6)


def test_scaled_integers(tmp_path):
    with fits.open(Uvfits(**ONE_IF).write(tmp_path / "a.uvfits")) as hdus:
        header, start, end = hdus[0].header.copy(), hdus.fileinfo(0)["datLoc"], hdus.fileinfo(1)["hdrLoc"]
    whole, count = (tmp_path / "a.uvfits").read_bytes(), header["PCOUNT"]
    values = np.frombuffer(whole[start:], ">f4", 48 * (count + 60)).reshape(48, -1).astype(float)
    zeros, scales = np.zeros(count + 60), np.full(count + 60, 1e-7)
    scales[:3], scales[3], scales[5], zeros[4] = 1e-14, 1, 1e-9, MIDNIGHT
    header.update(BITPIX=32, BSCALE=1e-7)
    for k in range(count):
        header.update({f"PSCAL{k + 1}": scales[k], f"PZERO{k + 1}": zeros[k]})
    stored = np.rint((values - zeros) / scales).astype(">i4").tobytes().ljust(end - start, b"\0")
    (tmp_path / "b.uvfits").write_bytes(header.tostring().encode() + stored + whole[end:])
    found = ingest(tmp_path / "b.uvfits", tmp_path / "v.h5")
    assert len(found.observation.times) == 8
    assert_holds_the_source(found)


def test_each_source_has_its_own_position_frame_tuning_and_scan(tmp_path, capsys):
    form = Uvfits(sources=True, source_offset=3e6)
    path, output = form.write(tmp_path / "a.uvfits"), tmp_path / "v.h5"
    assert "several fields: 0 (CAL), 1 (TARGET)" in refusal(capsys, main, "--ms", path, "--output", output)
    for field, scan, source, ra, frame in ("target", 1, 7, 150, "J2000"), (0, 2, 3, 20, "B1950"):
        found = ingest(path, output, f"--data-field={field}", f"--data-scans={scan}")
        assert_holds_the_source(found, scan)
        seen = found.observation
        assert (len(seen.times), np.degrees(seen.centre.ra), seen.centre.frame) == (4, pytest.approx(ra), frame)
        assert seen.windows[0].frequencies == pytest.approx(form.frequencies(0, 0, source), rel=1e-12)


def test_tables_that_are_not_applied_are_named(tmp_path):
    rows = {"TIME": [0.0]}
    extra = [table("SN", rows, EXTVER=1, APPLIED=True), table("SN", rows, EXTVER=2), table("FG", rows)]
    extra += [table("BP", {"TIME": []}), table("NX", rows)]
    (warning,) = describe(Uvfits().write(tmp_path / "a.uvfits", extra=extra)).warnings
    assert "not applied: SN 2 (solutions); FG 1 (flags)." in warning


def without(name):
    def spoil(path):
        path.write_bytes(path.read_bytes().replace(f"AIPS {name}".encode(), b"AIPS XX"))

    return spoil


@pytest.mark.parametrize(
    ("header", "spoil", "message"),
    [
        ({"EPOCH": 1979.9}, None, "equinox 1979.9"),
        ({"PTYPE1": "UU---NCP"}, None, "NCP projection"),
        ({"PTYPE4": "OTHER"}, None, "lacks the parameters BASELINE"),
        ({"CTYPE4": "VELO"}, None, "axis VELO"),
        ({"CRVAL4": 0.0}, None, "lacks a positive frequency"),
        ({}, lambda path: fits.setval(path, "PSCAL1", value=1e9), "too large to be in seconds"),
        ({}, lambda path: path.write_bytes(path.read_bytes()[:20_000]), "ends before its 48 groups"),
        ({}, lambda path: path.write_bytes(path.read_bytes()[:2000]), "cannot be read"),
        ({}, lambda path: path.write_bytes(path.read_bytes().replace(b"NOSTA", b"OTHER")), "lacks the column 'NOSTA'"),
        ({}, without("AN"), "no antenna table"),
        ({}, without("FQ"), "3 IFs, but no FQ table"),
    ],
)
def test_a_file_that_cannot_be_imaged_is_refused(tmp_path, header, spoil, message):
    path = Uvfits().write(tmp_path / "a.uvfits")
    text = path.read_bytes()
    for key, value in header.items():
        place = text.index(f"{key:8}=".encode())
        text = text[:place] + str(fits.Card(key, value)).encode() + text[place + 80 :]
    path.write_bytes(text)
    if spoil:
        spoil(path)
    with pytest.raises(InputError, match=message):
        describe(path)


def test_it_is_never_written_to_and_a_change_is_noticed(tmp_path):
    path, note = Uvfits().write(tmp_path / "a.uvfits"), tmp_path / "note.json"
    with pytest.raises(InputError, match="no column to predict into"):
        MeasurementSet(path, write=True)
    ingest(path, tmp_path / "v.h5", "--fingerprint", note)
    path.touch()
    assert unchanged(note)
    with fits.open(path, mode="update") as hdus:
        hdus[0].data.data[5] *= 2
    assert not unchanged(note)


def dirty_image(ms, folder, size, cell):
    folder.mkdir()
    files = {name: folder / f"{name}.h5" for name in ("visibilities", "weights", "facets", "jones", "facet-images")}

    def given(*names):
        return [word for name in names for word in (f"--{name}", files[name])]

    image = f"--image-size={size}", f"--image-cell={cell}rad"
    for name, output, *words in [
        ("ingest", files["visibilities"], "--ms", ms),
        ("weigh", files["weights"], *given("visibilities"), *image, "--weighting-scheme=natural"),
        ("tessellate", files["facets"], *given("visibilities"), *image),
        ("compute_jones", files["jones"], *given("visibilities", "facets")),
        ("grid_facets", files["facet-images"], *given("visibilities", "facets", "jones", "weights")),
        ("normalize", folder / "cube.h5", *given("facet-images", "facets")),
    ]:
        assert stage(name, "--output", output, *words) == 0
    return np.array(Cube.read(folder / "cube.h5").pixels[0, 0])


def direct_sum(path, size, cell):
    """With astropy and numpy alone. East is to the left; w does not matter over these few arcseconds."""
    with fits.open(path) as hdus:
        groups, header = hdus[0].data, hdus[0].header
        frequencies = header["CRVAL4"] + np.ravel(hdus["AIPS FQ"].data["IF FREQ"])
        u, v = (np.outer(groups.par(name), frequencies).ravel() for name in ("UU---SIN", "VV---SIN"))
        hands = groups.data.reshape(len(u), 4, 3)[:, :2].astype(float)
    good = (hands[..., 2] > 0).all(axis=1)
    weight, values = 1 / (1 / hands[good, :, 2]).sum(axis=1), hands[good, :, :2].mean(axis=1) @ [1, 1j]
    offsets = (np.arange(size) - size // 2) * cell
    north, east = np.exp(-2j * np.pi * np.outer(offsets, v[good])), np.exp(2j * np.pi * np.outer(u[good], offsets))
    return ((north * weight * values) @ east).real / weight.sum()


@pytest.mark.parametrize(("name", "cell"), [("vla_ss433", 1.5e-7), ("vlba_3c84", 2e-10)])
def test_real_files_give_the_image_of_a_direct_sum(shared, tmp_path, name, cell):
    path = shared / f"data/uvfits/{name}.uvfits"
    image, exact = dirty_image(path, tmp_path / "file", 128, cell), direct_sum(path, 128, cell)
    assert np.linalg.norm(image - exact) <= 3e-4 * np.linalg.norm(exact)
    if name == "vlba_3c84":
        with tarfile.open(path.with_suffix(".ms.tar.gz")) as archive:
            archive.extractall(tmp_path, filter="data")
        converted = dirty_image(tmp_path / "vlba_3c84.ms", tmp_path / "set", 128, cell)
        assert np.linalg.norm(image - converted) <= 3e-4 * np.linalg.norm(converted)
        # The jet ends in a bright knot about 2 mas south of the core.
        assert image[12:32, 54:75].max() > image[97:117, 54:75].max()
