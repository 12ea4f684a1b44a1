"""The results as Markdown."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.simulate.public import Preset
from facetflow.workflow.paper.measure import Result, Truth
from facetflow.workflow.paper.modes import Mode

_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*?(?=<!-- end -->)", re.DOTALL)


def results_table(results: Mapping[Mode, Result], truth: Truth, preset: Preset, reduced: bool) -> str:
    lines = [
        f"These results are from the **{'reduced' if reduced else 'full'}** size: {preset.antennas} stations, "
        f"{preset.sources} sources and {preset.size} x {preset.size} pixels of {preset.cell_arcsec:g} arcsec.",
        "",
        "| Mode | Flux error: median | Flux error: p90, largest | Index error: median | Index error: p90, largest "
        "| Residual rms, Jy/beam | Dynamic range | Major cycles |",
        "|---|---|---|---|---|---|---|---|",
    ]
    for mode, result in results.items():
        errors = [*_errors(result.flux_error), *_errors(result.alpha_error)]
        cells = [mode.name, *errors, f"{result.rms:.2g}", f"{truth.flux.max() / result.rms:.1e}", str(result.cycles)]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _errors(errors: np.ndarray) -> list[str]:
    if not len(found := errors[np.isfinite(errors)]):
        return ["none", "none"]
    missing = f" ({len(errors) - len(found)} blank)" if len(found) < len(errors) else ""
    return [f"{np.median(found):+.2g}", f"{np.percentile(np.abs(found), 90):.2g}, {np.abs(found).max():.2g}{missing}"]


def read_page(path: Path) -> str:
    if not path.is_file() or not _GENERATED.search(page := path.read_text(encoding="utf-8")):
        raise InputError(f"{path} is not the manual's page on the simulation. Give --docs the checkout's docs folder.")
    return page


def update_page(path: Path, table: str) -> None:
    write_text(path, _GENERATED.sub(lambda _: table, read_page(path)))
