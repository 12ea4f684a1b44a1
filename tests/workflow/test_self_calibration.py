"""The manual's example: a loop with DP3 that uses facetflow as a Snakemake module."""

import json
import shutil

from facetflow.stages.simulate.cli import main as simulate
from support.dp3 import PROGRAM, needs_dp3
from support.runs import CHECKOUT, command, execute

SIMULATION = ["--preset", "tiny", "--antennas", "16", "--flat", "--output"]


@needs_dp3
def test_the_residual_falls_with_dp3s_solutions(tmp_path):
    shutil.copytree(CHECKOUT / "docs/examples/self-calibration", tmp_path, dirs_exist_ok=True)
    assert simulate([*SIMULATION, tmp_path / "field"]) == 0

    execute(command("snakemake", "--cores", 2, "--config", "rounds=1", f"dp3={PROGRAM}"), tmp_path)

    summaries = [json.loads((tmp_path / f"results/round{k}/summary.json").read_text()) for k in (0, 1)]
    before, after = (summary["cycles"][summary["best_cycle"]]["rms"] for summary in summaries)
    assert after < before / 2
