"""Each pipeline's usual command line, scaled down, and the files that it then opens."""

import re
import shutil

import numpy as np
import pytest
from astropy.io import fits

from support.measurement_sets import fringe, get_column, open_table, put_column
from support.wsclean import (
    CELL,
    CHANNELS,
    EAST,
    EAST_GAIN,
    GRID,
    SIZE,
    SOLUTIONS,
    WEST,
    direct_sum,
    peak_near,
    plane,
    relative_error,
)

BANDS = ["0000", "0001", "0002", "0003"]


def require(folder, *names):
    assert [name for name in names if not (folder / name).is_file()] == []
    assert not list(folder.rglob("facetflow-scratch-*"))
    assert not list(folder.rglob(".snakemake"))


def each(bands, kinds):
    return [f"x-{band}-{kind}.fits" for band in bands for kind in kinds.split()]


def write_mask(folder, wsclean):
    """All of the image, as Rapthor's first mask is."""
    (folder / "one.txt").write_text("Format = Name, Type, Ra, Dec, I\na, POINT, 10:00:00, 50.00.00, 1\n")
    wsclean(f"-draw-model one.txt -draw-centre 150deg 50deg -draw-frequencies 1.3e9 1e6 {GRID} -name m")
    with fits.open(folder / "m-term-0.fits") as file:
        fits.writeto(folder / "mask.fits", np.ones_like(file[0].data), file[0].header)


def listed_flux(path):
    return sum(float(line.split(",")[4]) for line in path.read_text().splitlines()[1:])


def test_rapthor(here, wsclean):
    write_mask(here, wsclean)
    (here / "tmp").mkdir()

    printed = wsclean(
        "-no-update-model-required -local-rms -join-channels -apply-facet-beam -log-time -gridder wgridder "
        "-major-iteration-mode single -temp-dir tmp -parallel-deconvolution 2048 -multiscale-scale-bias 0.8 "
        "-auto-threshold 1.0 -mgain-boosting 1.3 -facet-beam-update 120 -weight briggs -0.65 -name x "
        f"-fits-mask mask.fits -size {SIZE} {SIZE} -niter 1000000 -nmiter 1 -minuv-l 80 -maxuv-l 1000000.0 -mgain 0.8 "
        "-multiscale -scalar-visibilities -save-source-list -pol I -skip-final-iteration -scale 0.0125 -channels-out 4 "
        "-deconvolution-channels 4 -fit-spectral-pol 3 -taper-gaussian 0.0 -local-rms-strength 0.8 "
        "-local-rms-window 50 -local-rms-method rms -abs-mem 192 -auto-mask 4.0 -auto-mask-nmiter 2 -idg-mode cpu -j 1 "
        f"-deconvolution-threads 1 -dd-psf-grid 1 1 -parallel-gridding 2 {SOLUTIONS} obs.ms",
    )

    require(here, *each(["MFS"], "image image-pb residual model-pb dirty"), *each(BANDS, "image-pb"))
    assert "-multiscale-scale-bias" in printed
    apparent, true = ((here / f"x-sources{kind}.txt").read_text().splitlines() for kind in ("", "-pb"))
    assert len(true) > 2
    assert [line.split(",")[:4] for line in apparent] == [line.split(",")[:4] for line in true]
    assert peak_near(here / "x-MFS-image.fits", WEST) == pytest.approx(1, rel=0.05)
    assert peak_near(here / "x-MFS-image-pb.fits", WEST) > 1.05  # the data have no beam, so its correction shows
    assert "MODEL_DATA" not in open_table(here / "obs.ms").colnames()


def test_facetselfcal(here, wsclean):
    tuning = "-gridder wgridder -wgridder-accuracy 0.0001 -no-min-grid-resolution -parallel-gridding 2 -pol i"
    beam = "-scalar-visibilities -apply-facet-beam -facet-beam-update 120 -use-differential-lofar-beam"
    wsclean(
        f"-no-update-model-required -minuv-l 10.0 {GRID} -reorder -weight briggs -0.5 -parallel-reordering 4 "
        "-mgain 0.75 -data-column DATA -join-channels -channels-out 4 -gap-channel-division "
        "-parallel-deconvolution 1200 -auto-mask 2.5 -auto-threshold 0.5 -multiscale -multiscale-scale-bias 0.75 "
        "-multiscale-max-scales 7 "
        f"-save-source-list -fit-spectral-pol 3 {tuning} {SOLUTIONS} {beam} -name x -nmiter 1 -niter 15000 obs.ms",
    )
    wsclean(
        f"-predict -channels-out 4 -gap-channel-division {tuning} {SOLUTIONS.replace('facets.reg', 'east.reg')} {beam} "
        "-no-solution-directions-check -model-column MODEL_DATA_DD1 -model-storage-manager stokes-i -name x obs.ms",
    )

    require(here, *each(["MFS"], "image image-pb"), *each(BANDS, "model model-pb model-fpb"))
    require(here, "x-sources.txt", "x-sources-pb.txt")
    uvw, column = get_column(here / "obs.ms", "UVW"), get_column(here / "obs.ms", "MODEL_DATA_DD1")
    alone = EAST[2] * EAST_GAIN**2 * fringe(uvw, CHANNELS, EAST[0] * CELL, EAST[1] * CELL)
    assert relative_error(column[..., 0], alone) < 0.1  # after one major cycle; the other facet would add 0.35


def test_lilf(here, wsclean, monkeypatch):
    monkeypatch.setenv("FACETFLOW_MODEL_IMAGES", "positive")
    printed = wsclean(
        f"-j 1 -reorder -parallel-reordering 4 -name x {GRID} -data-column DATA -weight briggs -0.5 -niter 100000 "
        "-gridder wgridder -parallel-gridding 2 -no-update-model-required -minuv-l 30 -mgain 0.85 -nmiter 1 "
        "-parallel-deconvolution 1024 -baseline-averaging 8.5 -auto-threshold 2 -auto-mask 4 -local-rms "
        "-local-rms-window 50 -local-rms-strength 0.75 -join-channels -fit-spectral-pol 3 -channels-out 4 "
        f"-deconvolution-channels 3 -multiscale -multiscale-scales 0,10 -save-source-list {SOLUTIONS} obs.ms",
    )

    require(here, *each(["MFS"], "image image-pb residual psf"), *each(BANDS, "model model-pb"))
    assert not re.search("exception occur|Segmentation fault|Killed|Aborted|Bus error|core dumped", printed)
    assert listed_flux(here / "x-sources-pb.txt") == pytest.approx(3, rel=0.03)
    assert listed_flux(here / "x-sources.txt") == pytest.approx(2 * EAST_GAIN**2 + 1, rel=0.03)
    beside_east = plane(here / "x-0001-model-pb.fits")[34:45, 13:24]
    assert beside_east.sum() == pytest.approx(2, rel=0.03)
    assert beside_east.min() > -0.02
    image, corrected, beam = (plane(here / f"x-0001-{kind}.fits") for kind in ("image", "image-pb", "beam"))
    np.testing.assert_allclose(corrected * beam, image, atol=1e-5)
    np.testing.assert_allclose(beam[30, [10, 50]], [EAST_GAIN**2, 1], rtol=1e-4)


def test_lofar_vlbi(here, wsclean):
    wsclean(
        f"-no-update-model-required -gridder wgridder -minuv-l 80.0 {GRID} -weighting-rank-filter 3 -reorder "
        "-weight briggs -1.5 -parallel-reordering 6 -mgain 0.7 -data-column DATA -auto-mask 3 -auto-threshold 1.0 "
        "-pol i -name x -taper-gaussian 0.4asec -niter 150000 -log-time -multiscale-scale-bias 0.6 "
        "-parallel-deconvolution 2600 -multiscale -multiscale-max-scales 9 -nmiter 1 -parallel-gridding 6 "
        f"{SOLUTIONS} -apply-facet-beam -facet-beam-update 600 -use-differential-lofar-beam -channels-out 2 "
        "-join-channels -fit-spectral-pol 2 -beam-size 180 obs.ms",
    )
    wsclean(
        f"-no-update-model-required {GRID} -weight briggs -1.5 -mgain 0.7 -pol QU -name x -niter 1000 -nmiter 1 "
        "-auto-mask 3 -auto-threshold 1 -join-polarizations -join-channels -squared-channel-joining "
        "-channels-out 4 obs.ms",
    )

    require(here, *each(["MFS"], "image residual model image-pb residual-pb model-pb psf"))
    require(here, *each(BANDS[:2], "model model-pb model-fpb"), *each(BANDS, "Q-image U-image"))
    assert fits.getheader(here / "x-MFS-image.fits")["BMAJ"] == pytest.approx(180 / 3600)
    q, u = (peak_near(here / f"x-0002-{letter}-image.fits", EAST) for letter in "QU")
    assert q > 0.4
    assert u / q == pytest.approx(EAST[4] / EAST[3], rel=0.02)


def test_oxkat(here, wsclean):
    common = f"-log-time -abs-mem 225 -parallel-reordering 8 -data-column DATA -field 0 {GRID} -use-wgridder"
    wsclean(
        f"{common} -name x -weight briggs -0.3 -parallel-deconvolution 2560 -niter 80000 -nmiter 1 -gain 0.15 "
        "-mgain 0.9 -channels-out 4 -fit-spectral-pol 4 -join-channels -circular-beam -auto-mask 4 -auto-threshold 1 "
        "-threshold 1e-6 -no-dirty obs.ms",
    )
    flags = get_column(here / "obs.ms", "FLAG")
    flags[len(flags) // 4 : len(flags) // 2] = True
    put_column(here / "obs.ms", "FLAG", flags)
    wsclean(f"{common} -name t -weight briggs -0.3 -niter 0 -intervals-out 3 -interval 0 12 -no-dirty obs.ms")

    require(here, *each(["MFS"], "image model"), *each(BANDS, "model"), *(f"t-t000{k}-image.fits" for k in range(3)))
    assert not list(here.glob("*dirty*"))
    header = fits.getheader(here / "x-MFS-image.fits")
    assert header["BMAJ"] == header["BMIN"]
    # The band models stand for the same sky as the column, though a source lies between pixels.
    uvw, column = get_column(here / "obs.ms", "UVW"), get_column(here / "obs.ms", "MODEL_DATA")
    assert relative_error(direct_sum(plane(here / "x-0001-model.fits"), uvw, CHANNELS[2:4]), column[:, 2:4, 0]) < 0.01
    assert [plane(here / f"t-t000{k}-image.fits").any() for k in range(3)] == [True, False, True]
    dates = [fits.getheader(here / f"t-t000{k}-image.fits")["MJD-OBS"] * 86400 for k in (0, 2)]
    np.testing.assert_allclose(dates, np.unique(get_column(here / "obs.ms", "TIME"))[[0, 8]], rtol=0, atol=0.01)


def test_caracal(here, wsclean):
    common = f"{GRID} -weight briggs 0 -padding 1.3 -taper-gaussian 0 -gain 0.1 -mgain 0.9 -niter 1000000 -nmiter 1"
    wsclean(
        f"-name x {common} -data-column DATA -pol I -channels-out 3 -join-channels -fit-spectral-pol 2 -auto-mask 10 "
        "-auto-threshold 0.5 -minuvw-m 0 -nwlayers-factor 3 -save-source-list -no-update-model-required obs.ms",
    )
    data = get_column(here / "obs.ms", "DATA")
    put_column(here / "obs.ms", "DATA", data * np.arange(8)[:, None])
    wsclean(f"-name line {common} -channels-out 2 -channel-range 1 3 -no-mf-weighting -auto-mask 5 obs.ms")

    require(here, *each(["MFS"], "image residual"), "x-sources.txt", "line-0000-image.fits", "line-0001-image.fits")
    assert not list(here.glob("*-pb*"))
    # 8 channels in 3 bands are 2, 3 and 3, and a header gives the middle and the width.
    headers = [fits.getheader(here / f"x-{band}-image.fits") for band in (*BANDS[:3], "MFS")]
    np.testing.assert_allclose([one["CRVAL3"] for one in headers], [1.215e9, 1.29e9, 1.38e9, 1.305e9])
    np.testing.assert_allclose([one["CDELT3"] for one in headers], [6e7, 9e7, 9e7, 24e7])
    peaks = [peak_near(here / f"line-{band}-image.fits", WEST) for band in ("0000", "0001", "MFS")]
    np.testing.assert_allclose(peaks, [1, 2, 1.5], rtol=0.05)
    column = get_column(here / "obs.ms", "MODEL_DATA")[..., 0]
    assert not column[:, [0, 3, 4, 5, 6, 7]].any()
    assert relative_error(column[:, 1:3], data[:, 1:3][..., [0, 3]].mean(-1) * [1, 2]) < 0.05


def test_flint(here, wsclean):
    (here / "beam 00").mkdir()
    shutil.move(here / "obs.ms", here / "beam 00/obs.ms")

    printed = wsclean(
        f"-abs-mem 100 -local-rms-window 65 {GRID} -local-rms -force-mask-rounds 10 -auto-mask 3.5 -auto-threshold 0.5 "
        "-channels-out 4 -gain 0.1 -mgain 0.7 -nmiter 1 -niter 750000 -multiscale-scale-bias 0.75 -fit-spectral-pol 2 "
        "-weight briggs -0.5 -data-column DATA -gridder wgridder -join-channels -minuvw-m 10 -beam-fitting-size 1.25 "
        "-no-update-model-required "
        "-pol i -save-source-list -channel-division-frequencies 1.25e9 -name 'beam 00/x' 'beam 00/obs.ms'",
    )

    require(here / "beam 00", *each([*BANDS, "MFS"], "image residual model dirty psf"), "x-sources.txt")
    assert "KJy" not in printed
    headers = [fits.getheader(here / f"beam 00/x-{band}-dirty.fits") for band in BANDS]
    np.testing.assert_allclose([one["CDELT3"] for one in headers], [3e7, 3e7, 9e7, 9e7])
    bands = [plane(here / f"beam 00/x-{band}-dirty.fits") for band in BANDS]
    mean = np.average(bands, 0, [one["WSCIMGWG"] for one in headers])
    np.testing.assert_allclose(plane(here / "beam 00/x-MFS-dirty.fits"), mean, atol=1e-5)


def test_gleam_x(here, wsclean):
    wsclean(
        f"-abs-mem 50 -mgain 0.85 -multiscale -multiscale-gain 0.15 -nmiter 1 -niter 10000000 -reuse-primary-beam "
        f"-apply-primary-beam -auto-mask 3 -auto-threshold 1 -name x {GRID} -weight briggs 0.5 -pol I -join-channels "
        "-channels-out 4 -save-source-list -fit-spectral-pol 2 -taper-inner-tukey 100 -minuv-l 75 -data-column DATA "
        "-no-update-model-required obs.ms",
    )
    wsclean(f"-name c {GRID} -pol XX,YY,XY,YX -gridder wstacking -weight natural -join-polarizations obs.ms")

    require(here, *each([*BANDS, "MFS"], "image image-pb"))
    data, uvw = get_column(here / "obs.ms", "DATA"), get_column(here / "obs.ms", "UVW")
    towards = fringe(uvw, CHANNELS, 13 * CELL, 7 * CELL).conj()
    xx, xy, yx, yy = np.moveaxis(data, -1, 0)
    for name, values in {"XX": xx, "YY": yy, "XY": (xy + yx) / 2, "XYi": (xy - yx) / 2j}.items():
        found = plane(here / f"c-{name}-image.fits")[SIZE // 2 + 7, SIZE // 2 - 13]
        assert found == pytest.approx((values * towards).real.mean(), abs=1e-3)
