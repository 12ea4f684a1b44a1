"""DDFacet and killMS, unmodified, on either side of our DicoModel.

They are installed in an environment of their own, which takes a C++ compiler and some minutes. killMS 3.3 does not
start with DDFacet 1.0, so the release before that is used.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measurement_sets import CENTRE, fringe, get_column, make_ms
from support.runs import command, execute

PACKAGES = ["ddfacet==0.9.1.0", "killms==3.3.0"]
SIDE, CELL = 135, np.radians(20 / 3600)
CHANNELS = np.linspace(130e6, 170e6, 4)
ANTENNAS = 14
SOURCES = [(-35.4, 20.3, 2.0, -0.8), (38.2, 14.0, 1.5, 0.0), (3.5, -37.6, 1.0, -0.5)]  # east, north, Jy, index
OPTIONS = [
    *("--Data-ColName=DATA", f"--Image-NPix={SIDE}", "--Image-Cell=20", "--Freq-NBand=2", "--Weight-ColName=None"),
    *("--Facets-NFacets=1", "--Parallel-NCPU=1", "--Parallel-Affinity=0", "--Debug-Pdb=never", "--Log-Boring=1"),
    *("--Comp-GridDecorr=0.0001", "--Comp-DegridDecorr=0.0001", "--CF-Nw=10", "--CF-OverS=51", "--Output-Also=r"),
]
# DDFacet's own reading of a model: its pixels at each channel.
RENDER = """
import sys, numpy
from DDFacet.Imager.ModModelMachine import ClassModModelMachine
machine = ClassModModelMachine().GiveInitialisedMMFromFile(sys.argv[1])
numpy.save(sys.argv[1] + ".npy", machine.GiveModelImage(numpy.array(sys.argv[2:], float)))
"""


class Clients:
    def __init__(self, environment, folder):
        self.bin, self.folder = environment.absolute() / "bin", folder
        if not (self.bin / "kMS.py").exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            path = {"PATH": f"{self.bin}:{os.environ['PATH']}"}  # their builds look for Python there
            subprocess.run([self.bin / "pip", "install", "--quiet", *PACKAGES], check=True, env=os.environ | path)

    def run(self, program, *words):
        own = {"HOME": str(self.folder), "XDG_CONFIG_HOME": str(self.folder), "MPLBACKEND": "Agg"}
        options = {"cwd": self.folder, "env": os.environ | own, "stdin": subprocess.DEVNULL, "text": True}
        done = subprocess.run([self.bin / program, *map(str, words)], capture_output=True, **options)
        if done.returncode:
            sys.exit(f"{program} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")

    def ours(self, *words):
        execute(command("facetflow-ddf", *OPTIONS, *words), self.folder)

    def direct_sum(self, model):
        """(row, chan) over the pixels that DDFacet draws for a model."""
        self.run("python", "-c", RENDER, model, *CHANNELS)
        cube, uvw = np.load(self.folder / f"{model}.npy")[:, 0], get_column(self.folder / "plain.ms", "UVW")
        pixels = np.argwhere(cube.any(0))
        return sum(cube[:, x, y] * fringe(uvw, CHANNELS, *(np.array([x, y]) - SIDE // 2) * CELL) for x, y in pixels)

    def stokes_i(self, column):
        return get_column(self.folder / "plain.ms", column)[..., [0, 3]].mean(-1)


def observe(path, phase_rms):
    """Each source has phases of its own for each antenna, which drift slowly."""
    start, drift = phase_rms * np.random.default_rng(16).normal(size=(2, len(SOURCES), ANTENNAS))

    def visibilities(rows, frequencies):
        hours, total = (rows.time - rows.time.mean()) / 3600, 0
        for (east, north, flux, index), level, slope in zip(SOURCES, start, drift / 6):
            phase = level[rows.antenna1] - level[rows.antenna2] + (slope[rows.antenna1] - slope[rows.antenna2]) * hours
            source = flux * (frequencies / 150e6) ** index * fringe(rows.uvw, frequencies, east * CELL, north * CELL)
            total = total + np.exp(1j * phase)[:, None] * source
        return total[..., None] * [1, 0, 0, 1]

    make_ms(path, visibilities, windows=[CHANNELS], antennas=ANTENNAS, dumps=36, interval=600.0)


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def we_predict_theirs(clients, mode):
    words = ["--Data-MS=plain.ms", f"--Deconv-Mode={mode}", "--Deconv-MaxMajorIter=1", "--Deconv-MaxMinorIter=100"]
    more = {"HMP": ["--HMP-Scales=[0,3]"], "SSD": ["--Mask-Auto=1", "--GAClean-NMaxGen=3"]}.get(mode, [])
    clients.run("DDF.py", *OPTIONS, *words, *more, "--Hogbom-PolyFitOrder=2", f"--Output-Name=their{mode}")
    model = f"their{mode}.DicoModel"
    clients.ours(*words, "--Output-Mode=Predict", f"--Predict-InitDicoModel={model}", "--Predict-ColName=OURS")
    yield f"We predict DDFacet's {mode} model", error(clients.stokes_i("OURS"), clients.direct_sum(model)), 0.01


def they_read_ours(clients, mode):
    words = ["--Data-MS=plain.ms", f"--Deconv-Mode={mode}", "--Deconv-FluxThreshold=0.002"]
    clients.ours(*words, f"--Output-Name=our{mode}")
    model, data = f"our{mode}.DicoModel", clients.stokes_i("DATA")
    yield f"DDFacet draws our {mode} model", error(clients.direct_sum(model), data), 0.01
    words = [f"our{mode}.parset", "--Output-Name=on", f"--Predict-InitDicoModel={model}", "--Deconv-MaxMajorIter=1"]
    clients.run("DDF.py", *words, "--Deconv-MaxMinorIter=20", f"--Mask-Auto={mode == 'SSD'}", "--GAClean-NMaxGen=3")
    residual, dirty = (
        fits.getdata(clients.folder / f"{name}.fits") for name in ("on.app.residual", f"our{mode}.dirty")
    )
    yield "  and goes on from it: residual over dirty peak", np.abs(residual).max() / dirty.max(), 0.02


def killms_calibrates(clients):
    nodes = np.zeros(len(SOURCES), [("Name", "S200"), *((name, float) for name in ("ra", "dec", "l", "m", "SumI"))])
    nodes["ra"], nodes["dec"] = CENTRE.radec(np.array(SOURCES)[:, :2] * CELL).T
    np.save(clients.folder / "nodes.npy", nodes)
    words = ["--Data-MS=gains.ms", "--Deconv-Mode=SSD", "--Mask-Auto=1", "--Deconv-FluxThreshold=0.2"]
    clients.ours(*words, "--Output-Name=before")
    clients.run(
        *("kMS.py", "--MSName=gains.ms", "--InCol=DATA", "--BaseImageName=before", "--NodesFile=nodes.npy", "--dt=30"),
        *("--SolverType=CohJones", "--PolMode=Scalar", "--OutSolsName=DDS0", "--NCPU=1", "--DoBar=0", "--DebugPdb=0"),
    )
    clients.ours(
        *words, "--Output-Name=after", "--DDESolutions-DDSols=DDS0", "--Predict-InitDicoModel=before.DicoModel"
    )
    before, after = (fits.getdata(clients.folder / f"{name}.app.residual.fits").std() for name in ("before", "after"))
    yield "Residual rms with killMS's solutions over that without", after / before, 0.8


def main():
    checks = {"killms": (killms_calibrates,)}
    for mode in "SSD", "HMP", "Hogbom":
        checks |= {f"their{mode}": (we_predict_theirs, mode), f"our{mode}": (they_read_ours, mode)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environment", type=Path, default="build/clients/ddfacet", help="It is made if it is absent.")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Work here, and keep the files.")
    parser.add_argument("--only", nargs="+", choices=checks, default=list(checks))
    arguments, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(arguments.keep or scratch).absolute()).mkdir(parents=True, exist_ok=True)
        clients = Clients(arguments.environment, folder)
        for name, phase_rms in ("plain.ms", 0), ("gains.ms", 0.2):
            if not (folder / name).exists():
                observe(folder / name, phase_rms)
        for check, *details in map(checks.get, arguments.only):
            for what, value, limit in check(clients, *details):
                print(f"{what}: {value:.2g} (limit {limit}){'' if value < limit else ' FAILED'}", flush=True)
                failed |= not value < limit
    return failed


if __name__ == "__main__":
    sys.exit(main())
