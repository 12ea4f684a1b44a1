import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore.images import image as casa_image

from facetflow.stages.core.formats.fits_header import Header
from facetflow.stages.core.formats.fits_image import create_fits, open_fits
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.maths.restoring_beam import RestoringBeam
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError
from support.run_products import GRID

pytestmark = pytest.mark.filterwarnings("error")


def observation(name="3C 48", position=(3826577.1, 461022.9, 5064892.7)):
    positions, times = np.array([position]), np.array([4.9e9 + 0.25])
    return Observation(
        "a.ms",
        "DATA",
        0,
        name,
        name,
        GRID.centre,
        np.zeros(2),
        "linear",
        "I",
        "LSRK",
        ("a",),
        positions,
        [0],
        times,
        [],
    )


def write(path, header):
    pixels = np.random.default_rng(0).normal(size=(len(header.stokes), *header.grid.shape)).astype(np.float32)
    with create_fits(path, header) as writer:
        for strip in header.grid.strips(500)[::-1]:
            writer.write(strip, pixels[:, *strip.slices])
    with fits.open(path, memmap=False) as hdus:
        hdus.verify("exception")
        return pixels, hdus[0].data, hdus[0].header


@pytest.mark.parametrize(("frame", "name"), [("J2000", "fk5"), ("B1950", "fk4"), ("ICRS", "icrs")])
@pytest.mark.parametrize(("ra", "dec"), [(-0.1, -0.1), (10, 89.5), (200, 90), (0, -90)])
def test_astropy_finds_each_pixel_where_it_is(tmp_path, frame, name, ra, dec):
    grid = ImageGrid(40, 31, 1e-3, Direction(np.radians(ra), np.radians(dec), frame))
    header = write(tmp_path / "a.fits", Header(grid, "I", 1.4e9, 1e6, "Jy/beam", observation=observation()))[2]

    found = WCS(header).celestial.pixel_to_world(3, 28)

    east, north = (20 - 3) * 1e-3, (28 - 15) * 1e-3
    x, y, z = np.array([np.sqrt(1 - east**2 - north**2), east, north])
    sin, cos = np.sin(np.radians(dec)), np.cos(np.radians(dec))
    expected = SkyCoord(
        np.radians(ra) + np.arctan2(y, x * cos - z * sin), np.arcsin(x * sin + z * cos), unit="rad", frame=name
    )
    assert found.frame.name == name
    assert found.separation(expected).rad < 1e-9
    assert 0 <= header["CRVAL1"] < 360


@pytest.mark.parametrize("stokes", ["I", "V", "IV", "IU", "QV", "QUV", "IQV", "IUV", "IQUV"])
def test_every_stokes_plane_is_labelled_truly(tmp_path, stokes):
    pixels, data, header = write(tmp_path / "a.fits", Header(GRID, stokes, 1.4e9, 1e6))

    codes = WCS(header).sub([4]).wcs_pix2world(np.arange(len(data)), 0)[0]

    planes = {"IQUV"[round(code) - 1]: plane[0] for code, plane in zip(codes, data) if not np.isnan(plane).all()}
    assert "".join(planes) == stokes
    np.testing.assert_array_equal(list(planes.values()), pixels)


@pytest.mark.parametrize(
    ("name", "written"),
    [("Pe\u00f1a's \u661f\n", "Pena's ??"), ("'" * 100, "'" * 34), ("x" * 67 + "'", "x" * 67), ("a / b &", "a / b &")],
)
def test_any_name_makes_a_valid_header(tmp_path, name, written):
    header = Header(GRID, "I", 1.4e9, 0, observation=observation(name, (0, 0, 0)))

    found = write(tmp_path / "a.fits", header)[2]

    assert found["OBJECT"] == open_fits(tmp_path / "a.fits")[0]["OBJECT"] == written
    assert WCS(found).wcs.dateobs == "2014-02-24T23:06:40.250"


def test_casacore_reads_the_image_and_its_beam(tmp_path):
    beam = RestoringBeam(*np.radians([8 / 3600, 4 / 3600, 20]))
    pixels = write(
        tmp_path / "a.fits", Header(GRID, "IV", 1.4e9, 1e6, "Jy/beam", beam=beam, observation=observation())
    )[0]

    image = casa_image(str(tmp_path / "a.fits"))

    np.testing.assert_array_equal(image.getdata()[:, 0], pixels)
    assert image.imageinfo()["restoringbeam"]["major"]["value"] == pytest.approx(8)
    assert image.coordinates().get_coordinate("stokes").get_stokes() == ["I", "V"]


def test_a_failed_write_leaves_nothing_and_a_cut_file_is_refused(tmp_path):
    with pytest.raises(KeyboardInterrupt), create_fits(tmp_path / "a.fits", Header(GRID, "I", 1e9, 1)):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())

    pixels = write(tmp_path / "a.fits", Header(GRID, "I", 1e9, 1, comments=("a = b",)))[0]
    np.testing.assert_array_equal(open_fits(tmp_path / "a.fits")[1][...], pixels)
    (tmp_path / "b.fits").write_bytes((tmp_path / "a.fits").read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged"):
        open_fits(tmp_path / "b.fits")
