"""Time and peak memory of a command, and the error of the image that it made."""

import json
import os
import resource
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits
from astropy.wcs import WCS


@dataclass
class Result:
    seconds: float
    gigabytes: float
    cpu_seconds: float
    error: float | None = None


def _private_bytes(process):
    try:
        fields = dict(
            line.split(":") for line in Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()[1:]
        )
    except OSError:
        return 0
    return sum(int(fields.get(name, "0").split()[0]) for name in ("Pss_Anon", "Pss_Shmem")) * 1024


def _cpu_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(command, folder, cores=None, variables=None):
    """Memory is what the kernel cannot reclaim, summed over the process tree and sampled twice a second."""
    folder.mkdir(parents=True, exist_ok=True)
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "XDG_CONFIG_HOME": str(folder), "MPLBACKEND": "Agg"}
    start, cpu_before, peak = time.perf_counter(), _cpu_seconds(), 0
    with (folder / "printed.log").open("w") as log:
        job = psutil.Popen(
            list(map(str, command)),
            cwd=folder,
            env=environment | (variables or {}),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        while True:
            try:
                status = job.wait(0.5)
                break
            except psutil.TimeoutExpired:
                peak = max(peak, sum(map(_private_bytes, [job, *job.children(recursive=True)])))
    if status:
        raise SystemExit(f"{command[0]} failed: see {folder / 'printed.log'}")
    return Result(time.perf_counter() - start, peak / 1e9, _cpu_seconds() - cpu_before)


def source_pixels(case, image):
    """The value of the pixel nearest to each true source."""
    positions = json.loads((case / "truth.json").read_text())["radec_deg"]
    pixels, header = fits.getdata(image, header=True)
    x, y = np.rint(WCS(header, fix=False).celestial.wcs_world2pix(positions, 0)).astype(int).T
    return pixels[0, 0, y, x]


def flux_error(case, restored):
    """The 90th percentile of the sources' relative flux errors, at the frequency in the image's header."""
    truth, header = json.loads((case / "truth.json").read_text()), fits.getheader(restored)
    (frequency,) = (header[f"CRVAL{axis}"] for axis in (3, 4) if header[f"CTYPE{axis}"].startswith("FREQ"))
    expected = np.multiply(truth["flux"], np.power(frequency / truth["reference_hz"], truth["alpha"]))
    return float(np.percentile(np.abs(source_pixels(case, restored) / expected - 1), 90))
