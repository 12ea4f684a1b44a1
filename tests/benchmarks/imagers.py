"""Each imager on a simulated case, with matched settings.

dirty: the dirty image and PSF, natural weights, one band. clean: Briggs 0, the case's bands, at most six major cycles
down to the case's threshold. A crowded sky is deconvolved to the noise instead, by facetflow with its defaults and by
WSClean with the settings of a survey pipeline.
ducc grids each band once, in memory, with no gains and no PSF.
"""

import importlib.util
import json
import shutil
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
from casacore import tables
from measure import flux_error, measure

CYCLES = 6


def preset_of(case):
    return SimpleNamespace(**json.loads((case / "truth.json").read_text())["preset"])


def installed():
    peers = {
        "ducc": importlib.util.find_spec("ducc0"),
        "WSClean": shutil.which("wsclean"),
        "DDFacet": shutil.which("DDF.py"),
    }
    return [name for name, found in peers.items() if found]


def facetflow(case, out, clean, cores, settings=(), variables=None):
    crowded = not preset_of(case).threshold_jy
    mode = ["deconvolve.max_cycles=0", "image.bands=1", "weighting.scheme=natural"]
    if clean:
        mode = [] if crowded else [f"deconvolve.max_cycles={CYCLES}"]
    overrides = [f"--set={setting}" for setting in [f"output={out}", *mode, *settings]]
    result = measure(["facetflow", "run", case / "config.yaml", "--cores", cores, *overrides], out, cores, variables)
    result.error = flux_error(case, out / "images/restored.int.fits") if clean and not crowded else None
    return result


def ducc(case, out, clean, cores):
    result = measure([sys.executable, __file__, case, cores], out, cores)
    result.seconds = float((out / "printed.log").read_text().split()[-1])  # the gridding alone
    return result


def wsclean(case, out, clean, cores):
    preset = preset_of(case)
    words = f"-j {cores} -parallel-gridding {cores} -size {preset.size} {preset.size} -scale {preset.cell_arcsec}asec"
    words += " -scalar-visibilities -reorder -no-update-model-required -temp-dir . -name image"
    if preset.sky == "crowded":
        words += f" -weight briggs 0 -channels-out {preset.bands} -join-channels -fit-spectral-pol 3 -niter 1000000"
        words += " -nmiter 15 -mgain 0.8 -multiscale -auto-mask 4 -auto-threshold 1 -parallel-deconvolution 1024"
    elif clean:
        words += f" -weight briggs 0 -channels-out {preset.bands} -join-channels -niter 200000 -mgain 0.85"
        words += f" -nmiter {CYCLES} -abs-threshold {preset.threshold_jy}"
    else:
        words += " -weight natural -make-psf"
    gains = "-facet-regions", case / "facets.reg", "-apply-facet-solutions", case / "gains.h5", "amplitude000,phase000"
    result = measure(["wsclean", *words.split(), *gains, case / "obs.ms"], out, cores)
    result.error = flux_error(case, out / "image-MFS-image-pb.fits") if clean and preset.sky != "crowded" else None
    return result


def ddfacet(case, out, clean, cores):
    preset = preset_of(case)
    _write_killms(case, preset)
    degrees = preset.size * preset.cell_arcsec / 3600
    words = f"Data-ColName=DATA Output-Name=image Image-NPix={preset.size} Image-Cell={preset.cell_arcsec}"
    words += (
        f" Parallel-NCPU={cores} Parallel-Affinity=0 Debug-Pdb=never Log-Boring=1 Cache-Dir=. DDESolutions-DDSols=gains"
    )
    words += f" Facets-DiamMax={degrees / 5.5} Facets-DiamMin={degrees / 83}"  # in the proportions of the LOFAR surveys
    if clean:
        words += f" Output-Mode=Clean Weight-Mode=Briggs Weight-Robust=0 Freq-NBand={preset.bands} Freq-NDegridBand=8"
        words += f" Deconv-MaxMajorIter={CYCLES} Deconv-MaxMinorIter=200000 Deconv-FluxThreshold={preset.threshold_jy}"
    else:
        words += " Output-Mode=Dirty+PSF Weight-Mode=Natural Freq-NDegridBand=1"
    paths = f"--Data-MS={case / 'obs.ms'}", f"--Cache-DirWisdomFFTW={case.parent / 'fftw-wisdom'}"
    result = measure(["DDF.py", *paths, *(f"--{word}" for word in words.split())], out, cores)
    result.error = flux_error(case, out / "image.int.restored.fits") if clean else None
    return result


PEERS = {"ducc": ducc, "WSClean": wsclean, "DDFacet": ddfacet}


def _write_killms(case, preset):
    """The H5parm's gains in the form that DDFacet reads."""
    with h5py.File(case / "gains.h5") as file:
        phase = file["sol000/phase000"]
        gains = file["sol000/amplitude000/val"][:] * np.exp(1j * phase["val"][:])
        gains = gains.reshape(*gains.shape[:4], -1)[..., :1, None] * np.eye(2)
        times, frequencies, names, radec = (
            phase["time"][:],
            phase["freq"][:],
            phase["ant"][:],
            file["sol000/source"]["dir"],
        )
    slots = np.zeros(len(times), [("t0", "f8"), ("t1", "f8"), ("G", "c8", gains.shape[1:])])
    length, width = preset.solution_dumps * preset.dump_s, np.diff(frequencies).mean()
    slots["t0"], slots["t1"], slots["G"] = times - length / 2, times + length / 2, gains
    nodes = np.zeros(
        len(radec), [("Name", "S200"), *((key, "f8") for key in ("ra", "dec", "SumI", "l", "m", "Cluster"))]
    )
    (nodes["ra"], nodes["dec"]), nodes["SumI"], nodes["Cluster"] = radec.T, 1, np.arange(len(radec))
    east, centre = nodes["ra"] - np.radians(preset.ra_deg), np.radians(preset.dec_deg)
    nodes["l"] = np.cos(nodes["dec"]) * np.sin(east)
    nodes["m"] = np.sin(nodes["dec"]) * np.cos(centre) - np.cos(nodes["dec"]) * np.sin(centre) * np.cos(east)
    np.savez(
        case / "obs.ms/killMS.gains.sols.npz",
        Sols=slots,
        FreqDomains=frequencies[:, None] + [-width / 2, width / 2],
        StationNames=names.astype(str),
        ClusterCat=nodes,
        SkyModel=nodes,
        BeamTimes=np.zeros(0),
    )


def _ducc_seconds(case, cores):
    from ducc0.wgridder import vis2dirty

    preset = preset_of(case)
    with tables.table(str(case / "obs.ms"), ack=False) as ms:
        uvw, values = ms.getcol("UVW"), ms.getcolslice("DATA", [0, 0], [-1, 0])[..., 0]
    frequencies = np.linspace(*preset.frequency_range_mhz, preset.channels) * 1e6
    side, cell = preset.size + preset.size % 2, np.radians(preset.cell_arcsec / 3600)
    image = {"npix_x": side, "npix_y": side, "pixsize_x": cell, "pixsize_y": cell}
    bands = list(zip(np.array_split(frequencies, preset.bands), np.array_split(values, preset.bands, axis=1)))
    start = time.perf_counter()
    for channels, band in bands:
        vis2dirty(uvw=uvw, freq=channels, vis=band, epsilon=1e-4, do_wgridding=True, nthreads=cores, **image)
    return time.perf_counter() - start


if __name__ == "__main__":
    print(_ducc_seconds(Path(sys.argv[1]), int(sys.argv[2])))
