"""Compares facetflow with the imagers that are installed, and measures how it scales. Prints Markdown tables.

Run it on an idle machine. WSClean and DDFacet are looked for on PATH. Both are run on the case `small`,
and WSClean on a crowded sky. The parts `field` and `scaling` take most of the time, and run only if they are named.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads, so that the matrix product is timed on one core

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import imagers
import loops
import numpy as np
import scaling
import survey_field
from measure import source_pixels

sys.path.append(str(Path(__file__).parents[1]))
from support.crowded import Score

SIMULATIONS = {"small": [], "survey": [], "dish": [], "lba": ["--no-beam"]}
PARTS = ["crowded", "peers", "threads", "averaging", "volume", "sparsify", "loops"]
LONG_PARTS = ["field", "scaling"]
MANY_CORES = (16, 32)


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        cells = ["" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


class Bench:
    def __init__(self, folder, arguments):
        self.folder, self.cores, self.arguments = folder, arguments.cores, arguments
        self.out = folder / "out"
        self.stage_seconds = {}

    def case(self, preset, *flags):
        case = self.folder / "-".join([preset, *flags]).replace("=", "")
        if not (case / "config.yaml").exists():
            words = ["--preset", preset, "--output", case, *SIMULATIONS.get(preset, []), *flags]
            subprocess.run(["facetflow-simulate", *words], check=True, capture_output=True)
        return case

    def ours(self, case, clean=False, cores=None, settings=(), variables=None):
        shutil.rmtree(self.out, ignore_errors=True)
        result = imagers.facetflow(case, self.out, clean, cores or self.cores, settings, variables)
        summary = json.loads((self.out / "summary.json").read_text())
        return result, summary, {stage: entry["wall_s"] for stage, entry in summary["stages"].items()}

    def record(self, pattern):
        return next((self.out / "work").glob(pattern))

    def crowded(self, _):
        case = self.case(self.arguments.crowded)

        def row(name, result, image):
            score = Score.of(case, self.out / image)
            bright = float(np.percentile(np.abs(score.point_errors(100)), 90))
            quality = score.noise_ratio, score.error_ratio, score.false_peaks(), bright, score.flux_ratio("halo")
            return name, result.seconds, result.cpu_seconds, result.gigabytes, *quality

        def rows():
            yield row("facetflow", self.ours(case, clean=True)[0], "images/restored.int.fits")
            if "WSClean" in imagers.installed():
                shutil.copy(self.out / "facets.reg", case)
                shutil.rmtree(self.out)
                yield row("WSClean", imagers.wsclean(case, self.out, True, self.cores), "image-MFS-image-pb.fits")

        header = ["Imager", "s", "Processor, s", "GB", "Noise", "Error", "False peaks", "Bright points", "Halo"]
        table(f"{self.arguments.crowded}, deconvolved to the noise", header, rows())

    def survey_field(self):
        factor = self.arguments.shrink
        case = self.folder / f"survey-field-{factor}"
        if not (case / "config.yaml").exists():
            survey_field.make(case, self.cores, survey_field.shrunk(factor))
        return case

    def field(self, _):
        result, summary, _ = self.ours(self.survey_field(), clean=True, settings=self.arguments.set)
        disk = sum(path.stat().st_size for path in self.out.rglob("*") if path.is_file())
        rows = [[stage, one["jobs"], one["wall_s"], one["cpu_s"]] for stage, one in summary["stages"].items()]
        rows.append(["whole run", None, result.seconds, result.cpu_seconds])
        title = (
            f"The survey field: {summary['plan']['samples'] / 1e6:.0f} million samples, {len(summary['cycles'])} passes"
        )
        title += f", {result.gigabytes:.1f} GB of memory, {disk / 1e9:.1f} GB left on disk"
        table(title, ["Stage", "Jobs", "s", "Processor, s"], rows)

    def scaling(self, _):
        self._predicted("the survey field", self.survey_field(), True, MANY_CORES, self.arguments.set)

    def _predicted(self, name, case, clean, cores, settings=()):
        trace = self.folder / "trace"
        shutil.rmtree(trace, ignore_errors=True)
        variables = scaling.environment(trace, max(cores))
        cpu_seconds = self.ours(case, clean, settings=settings, variables=variables)[0].cpu_seconds
        times = [scaling.predicted_seconds(trace, cpu_seconds, count) for count in (1, *cores)]
        for seconds in times:
            seconds["whole run"] = seconds.total()
        rows = [[stage, alone, *(alone / seconds[stage] for seconds in times[1:])] for stage, alone in times[0].items()]
        table(f"Predicted speed-up of {name}", ["Stage", "1 core, s", *(f"{count} cores" for count in cores)], rows)

    def peers(self, presets):
        header = ["Run", "facetflow: s, GB, flux error", "Peer", "Peer: s, GB, flux error", "Time", "Memory", "Error"]
        table("facetflow beside its peers, and the ratios", header, self._peer_rows(presets))
        stages = dict.fromkeys(stage for seconds in self.stage_seconds.values() for stage in seconds)
        rows = [[stage, *(seconds.get(stage) for seconds in self.stage_seconds.values())] for stage in stages]
        table("Seconds in each stage", ["Stage", *self.stage_seconds], rows)

    def _peer_rows(self, presets):
        def shown(result):
            return f"{result.seconds:.1f}, {result.gigabytes:.2f}" + (f", {result.error:.2g}" if result.error else "")

        for preset in presets:
            case, results = self.case(preset), {}
            for clean in (False, True) if preset in ("small", "survey") else (False,):
                run = f"{preset} {'clean' if clean else 'dirty'}"
                ours, _, self.stage_seconds[run] = self.ours(case, clean)
                shutil.copy(self.out / "facets.reg", case)
                for peer in (name for name in imagers.installed() if (name == "ducc") != (preset == "small")):
                    if peer != "ducc" or peer not in results:
                        shutil.rmtree(self.out)
                        results[peer] = imagers.PEERS[peer](case, self.out, clean, self.cores)
                    theirs = results[peer]
                    ratios = ours.seconds / theirs.seconds, ours.gigabytes / theirs.gigabytes
                    yield run, shown(ours), peer, shown(theirs), *ratios, theirs.error and ours.error / theirs.error

    def threads(self, _):
        (one, _, alone), (many, _, together) = (self.ours(self.case("survey"), cores=n) for n in (1, self.cores))
        rows = [[stage, alone[stage], together[stage], alone[stage] / together[stage]] for stage in alone]
        rows.append(["whole run", one.seconds, many.seconds, one.seconds / many.seconds])
        table("survey dirty by threads", ["Stage", "1 core, s", f"{self.cores} cores, s", "Speed-up"], rows)
        self._predicted("survey dirty", self.case("survey"), False, [self.cores])

    def averaging(self, _):
        def row(side):
            result, _, seconds = self.ours(self.case("dish"), settings=[f"facets.grid={side}"])
            facts = json.loads(self.record("cycle0/facet-images*.record.json").read_text())["facts"]
            return (
                side**2,
                5100 // side,
                facts["tiles"],
                facts["samples_per_node"],
                seconds["grid-facets"],
                result.seconds,
            )

        header = ["Facets", "Side, pixels", "Tiles", "Samples a node", "grid-facets, s", "Whole run, s"]
        table("dish dirty by facets", header, map(row, (3, 8, 15, 30)))

    def volume(self, _):
        def row(scale):
            result, summary, _ = self.ours(self.case("small", f"--scale={scale}"), settings=["resources.memory=1GB"])
            return summary["plan"]["samples"] / 1e6, result.seconds, result.gigabytes

        table("small dirty by data volume, under 1 GB", ["Million samples", "s", "GB"], map(row, (4, 40)))

    def sparsify(self, _):
        case = self.case("small", "--scale=40", "--noise=1")

        def run(settings):
            result, summary, _ = self.ours(case, clean=True, settings=settings)
            peaks = source_pixels(case, self.out / "images/restored.int.fits")
            return result.seconds, summary["cycles"], peaks

        def row(cell, depth):
            settings = [f"image.cell={cell}arcsec", f"deconvolve.peak_factor={depth}"]
            seconds, cycles, peaks = run(settings)
            thin_seconds, thin_cycles, thin_peaks = run([*settings, "gridder.sparsify=[100, 30, 10]"])
            full_passes = sum(cycle["sparsify"] == 1 for cycle in thin_cycles)
            change = np.sqrt(np.mean((thin_peaks - peaks) ** 2)) / cycles[-1]["noise"]
            return cell, depth, len(cycles), seconds, full_passes, thin_seconds, thin_seconds / seconds, float(change)

        # The sources lie on pixels of 16 arcsec. Between pixels, as in a real sky, they need more cycles.
        rows = (row(cell, depth) for cell, depth in ((16, "auto"), (16, 0.3), (16.3, "auto"), (16.3, 0.15)))
        header = ["Cell", "peak_factor", "Passes", "s", "Thinned: full passes", "s", "Ratio", "Flux change, sigmas"]
        table("small clean with 55 million noisy samples, without and with sparsification", header, rows)

    def loops(self, _):
        rates = loops.rates()
        rows = [[name, rate, round(rate / rates["matrix product"], 2)] for name, rate in rates.items()]
        table("Inner loops on one core", ["Loop", "GFLOP/s", "Share"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS + LONG_PARTS, default=PARTS)
    parser.add_argument("--cases", nargs="+", choices=SIMULATIONS, default=list(SIMULATIONS), help="Those for `peers`.")
    parser.add_argument("--crowded", default="crowded-large", help="The preset for `crowded`.")
    parser.add_argument("--shrink", type=int, default=1, help="Make the survey field so many times smaller.")
    parser.add_argument(
        "--set", nargs="+", default=[], help="Settings for the survey field, such as gridder.accuracy=1e-3."
    )
    parser.add_argument("--cores", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--folder", type=Path, help="Keep the simulations here (10 GB), and reuse them.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench((arguments.folder or Path(scratch)).resolve(), arguments)
        for part in arguments.parts:
            getattr(bench, part)(arguments.cases)


if __name__ == "__main__":
    main()
