"""Runs WSClean and facetflow-wsclean on the same command lines, and compares their files.

WSClean 3.7 is taken from the variable WSCLEAN, or from PATH.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measurement_sets import get_column
from support.runs import BIN, facetflow
from support.wsclean import plane, relative_error

OURS = str(BIN / "facetflow-wsclean")
# Left to itself WSClean grids coarsely and resamples, which is off by several per cent at the edge of a small image.
GRID = "-j 1 -size 256 256 -scale 30asec -data-column DATA -no-min-grid-resolution"
BANDS = "-channels-out 3"
FACETS = "-facet-regions facets.reg -feather-size 0 -apply-facet-solutions gains.h5 amplitude000,phase000"
CLEAN = "-join-channels -fit-spectral-pol 2 -niter 3000 -nmiter 2 -mgain 0.8 -auto-mask 4 -auto-threshold 1"
NATURAL, BRIGGS, PREDICTION = 2e-4, 0.02, 0.01
# By name: the flags, and the limit on the difference of the dirty images.
LINES = {
    "natural": (f"-weight natural {BANDS} -make-psf -pol IQ", NATURAL),
    "natural_facets": (f"-weight natural {BANDS} {FACETS}", NATURAL),
    "selection": ("-weight natural -channel-range 1 6 -channels-out 2 -interval 3 30 -intervals-out 2", NATURAL),
    "briggs": (f"-weight briggs -0.5 {BANDS} {CLEAN} -save-source-list -no-update-model-required", BRIGGS),
    "briggs_facets": (f"-weight briggs 0 {BANDS} {CLEAN} {FACETS} -save-source-list -no-update-model-required", BRIGGS),
    "tapers": (f"-weight briggs -1 {BANDS} -minuv-l 30 -taper-inner-tukey 50 -taper-gaussian 3amin", BRIGGS),
}


def run(program, line, folder):
    done = subprocess.run([program, *shlex.split(line)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def check(what, found, limit):
    print(f"{what:64}{found:9.2g}  limit {limit:g}{'' if found <= limit else '  FAILED'}", flush=True)
    return found <= limit


def away_from_edges(beam):
    """WSClean moves a facet's corners to whole pixels, so beside an edge the two may use different gains."""
    if not beam.exists():
        return ...
    return ndimage.maximum_filter(plane(beam), 5) == ndimage.minimum_filter(plane(beam), 5)


def compare_images(name, limit, folder):
    theirs, ours = (sorted(path.name for path in (folder / side).glob(f"{name}-*")) for side in ("theirs", "ours"))
    assert theirs == ours, set(theirs) ^ set(ours)
    worst, compared = 0, away_from_edges(folder / f"ours/{name}-0000-beam.fits")
    for image in (file for file in ours if file.endswith(".fits")):
        first, second = (fits.getheader(folder / side / image) for side in ("theirs", "ours"))
        for key in (f"{kind}{axis}" for kind in ("NAXIS", "CRPIX", "CRVAL", "CDELT") for axis in range(1, 5)):
            assert np.isclose(first[key], second[key], 1e-10, 0), (image, key, first[key], second[key])
        if image.endswith("dirty.fits"):
            first, second = (plane(folder / side / image) for side in ("theirs", "ours"))
            peak = np.abs(plane(folder / "theirs" / image.replace("-Q-", "-I-"))).max()
            worst = max(worst, np.abs(first - second)[compared].max() / peak)
    return check(f"{name}: {len(ours)} files alike; dirty images differ by", worst, limit)


def compare_predictions(name, facets, programs, folder):
    passed = True
    for owner in programs:
        columns = []
        for side, program in programs.items():
            run(program, f"{GRID} -predict {BANDS} {facets} -name {owner}/{name} -model-column {side} obs.ms", folder)
            columns.append(get_column(folder / "obs.ms", side))
        passed &= check(f"{name}: predictions of {owner} model files differ by", relative_error(*columns), PREDICTION)
    return passed


def main(folder):
    theirs = shutil.which(os.environ.get("WSCLEAN", "wsclean"))
    if not theirs or Path(theirs).resolve() == Path(OURS).resolve():
        print("Skipped: WSClean is not installed.")
        return True
    facetflow(folder, "simulate", "--preset", "tiny", "--antennas", 20, "--output", ".")
    facetflow(folder, "run", "config.yaml", "--set=image.size=256", "--set=image.cell=30arcsec", "facets")
    shutil.copy(folder / "results/facets.reg", folder)
    programs, passed = {"theirs": theirs, "ours": OURS}, True
    for name, (line, limit) in LINES.items():
        for side, program in programs.items():
            (folder / side).mkdir(exist_ok=True)
            run(program, f"{GRID} {line} -name {side}/{name} obs.ms", folder)
        passed &= compare_images(name, limit, folder)
    for name, facets in ("briggs", ""), ("briggs_facets", FACETS):
        passed &= compare_predictions(name, facets, programs, folder)
    return passed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not main(Path(sys.argv[1] if sys.argv[1:] else scratch)))
