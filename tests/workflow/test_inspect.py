import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from facetflow.stages.core.maths.geometry import Box
from facetflow.stages.core.products.base import Product
from facetflow.stages.core.products.images import FacetImages, TileImage
from facetflow.stages.core.products.kinds import PRODUCTS
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.ingest.cli import main as ingest
from facetflow.workflow.inspect.command import inspect_file
from support.measurement_sets import make_ms
from support.run_products import GRID, gaussian, model_of, power_laws, response_of, write_run

MODEL = model_of([10, 60], [40, 20], power_laws([2.0, 5.0], [0, 0]))


def exported(path):
    inspect_file(path, path.parent / "fits")
    return {file.name: fits.getdata(file)[0, 0] for file in (path.parent / "fits").glob(f"{path.stem}.*")}


def test_a_product_shows_its_kind_its_command_and_its_contents(tmp_path):
    ms = make_ms(tmp_path / "obs.ms")
    assert ingest(["--ms", ms, "--output", tmp_path / "vis.h5", "--data-column", "DATA"]) == 0

    text = inspect_file(tmp_path / "vis.h5")

    for part in ("vis.h5: visibilities", f"facetflow-ingest --ms {ms}", "data.column=DATA", "(336, 6) complex64"):
        assert part in text
    assert "centre: 10:00:00.0000 +50:00:00.000 J2000" in text


def test_the_images_of_every_product_are_exported(tmp_path):
    run = write_run(tmp_path, model=MODEL)
    inside = gaussian(GRID.shape, 20, 10, 0) > 0.5
    Mask.from_pixels(GRID, inside).write(tmp_path / "mask.h5")
    tiles = [TileImage(0, 1, "I", Box(x, x + 4, 2, 5), np.ones((3, 4), np.float32)) for x in (0, 2)]
    FacetImages(GRID, "I", 0, 1, 1, tiles, response_of([1, 1])).write(tmp_path / "tiles.h5")

    np.testing.assert_array_equal(exported(tmp_path / "dirty.h5")["dirty.band2.fits"], run.dirty[1, 0])
    np.testing.assert_array_equal(exported(tmp_path / "mask.h5")["mask.fits"], inside)
    np.testing.assert_array_equal(exported(tmp_path / "facets.h5")["facets.fits"][7], np.arange(96) >= 32)
    np.testing.assert_array_equal(exported(tmp_path / "tiles.h5")["tiles.band2.fits"][3, :7], [1, 1, 2, 2, 1, 1, 0])
    for image in exported(tmp_path / "model.h5").values():
        assert (image[40, 10], image[20, 60], image.sum()) == (2, 5, 7)
    psf = exported(tmp_path / "psfs.h5")["psfs.psf1.facet1.plane0.fits"]
    np.testing.assert_allclose(psf, gaussian((41, 41), 5, 3, 30), atol=1e-7)
    where = WCS(fits.getheader(tmp_path / "fits" / "psfs.psf1.facet1.plane0.fits")).celestial.pixel_to_world(20, 20)
    image = WCS(fits.getheader(tmp_path / "fits" / "mask.fits")).celestial
    assert image.world_to_pixel(where) == pytest.approx((60, 40.5))
    assert "stop: done" in inspect_file(tmp_path / "verdict.json")
    with pytest.raises(InputError, match="no image"):
        inspect_file(tmp_path / "jones.h5", tmp_path / "fits")


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("evla_2spw", ["EVLA, 20 rows", "1: 4 channels", "RR LL", "field 1 is imaged"]),
        ("alma_antennae_mosaic", ["fields: 23"]),
        ("lofar_hba_dysco_a1775", ["DATA (Dysco)", "beam already applied: full"]),
        ("paper_xy_only", ["11 channels", "cannot be imaged"]),
    ],
)
def test_a_real_set_is_described_even_if_it_cannot_be_imaged(real_ms, name, parts):
    text = inspect_file(real_ms(name))

    assert [part for part in parts if part not in text] == []


def test_solutions_are_described(shared):
    assert "directions: 7" in inspect_file(shared / "data" / "h5parm" / "lofar_7dir_phase.h5")


def test_other_files_are_refused(tmp_path):
    write_run(tmp_path)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "dirty.h5").read_bytes()[:5000])
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "other.json").write_text("[]")

    for name in ("cut.h5", "notes.txt", "other.json", "absent.h5", "."):
        with pytest.raises(InputError, match=tmp_path.name):
            inspect_file(tmp_path / name)


def test_the_formats_page_covers_every_product():
    assert set(PRODUCTS) == set(Product.__subclasses__())
