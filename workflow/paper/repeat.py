"""`facetflow paper`: simulate, image in every mode, and compare with the true sky."""

import json
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.simulate.public import PRESETS, Preset, simulate
from facetflow.workflow.paper.measure import Result, Truth, measure
from facetflow.workflow.paper.modes import MODES, Mode
from facetflow.workflow.paper.table import read_page, results_table, update_page
from facetflow.workflow.running.call import RunError, run_config


def repeat_simulation(folder: Path, reduced: bool, cores: int, docs: Path | None = None) -> dict[Mode, Result]:
    """Writes the figures and table.md to `folder`, and to the manual in `docs`. A second call carries on."""
    if not find_spec("matplotlib"):
        raise InputError("the figures need matplotlib. Install it with `pip install matplotlib`.")
    if docs:
        read_page(docs / "simulation.md")
    preset = PRESETS["lba-reduced" if reduced else "lba"]
    config = _observe(preset, folder / "data", cores)
    truth = Truth.read(config.with_name("truth.json"))
    results = {mode: measure(_image(config, mode, reduced, folder, cores), truth) for mode in MODES}

    from facetflow.workflow.paper.figures import draw_figures

    table = results_table(results, truth, preset, reduced)
    write_text(folder / "table.md", table)
    draw_figures(results, truth, folder)
    if docs:
        draw_figures(results, truth, docs / "figures")
        update_page(docs / "simulation.md", table)
    print(f"\n{table}\nThe figures and each mode's run are in {folder}.")
    return results


def _observe(preset: Preset, folder: Path, cores: int) -> Path:
    config, truth = folder / "config.yaml", folder / "truth.json"
    if (
        config.exists()
        and truth.exists()
        and json.dumps(json.loads(truth.read_text())["preset"]) == json.dumps(asdict(preset))
    ):
        return config
    log.logger.info("Simulating into %s", folder)
    return simulate(preset, folder, threads=cores)


def _image(config: Path, mode: Mode, reduced: bool, folder: Path, cores: int) -> Path:
    log.logger.info("Imaging in the mode %s", mode.name)
    output = folder.absolute() / mode.name.lower().replace("+", "-").replace(" ", "-")
    overrides = [*mode.overrides(reduced), f"output={json.dumps(str(output), ensure_ascii=False)}"]
    try:
        return run_config(config, overrides, cores)
    except RunError:
        raise InputError(
            f"imaging in the mode {mode.name} failed, for the reason above. Its logs are in {output}."
        ) from None
