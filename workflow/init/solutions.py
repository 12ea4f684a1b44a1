"""Solution files that lie beside a run's Measurement Sets and fit them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from facetflow.stages.core.formats.solutions.directions import solution_directions
from facetflow.stages.core.formats.solutions.files import solution_file
from facetflow.stages.core.formats.solutions.matching import solution_problems
from facetflow.stages.core.formats.solutions.smoothness import try_interpolation
from facetflow.stages.core.formats.solutions.summary import is_solution_file
from facetflow.stages.core.options.declare import parse_options
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.parsing.positions import plane_positions
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.settings.config_text import Setting

_MOST_TRIED = 12
_OUTLIER = 3  # times the median distance: a direction for a bright source far outside the field


def solutions_beside(paths: Sequence[Path], observations: Sequence[Observation]) -> tuple[list[Setting], float]:
    """Entries for `solutions`, and how far the directions of the chosen one reach from the centre, in l or m.

    The newest direction-dependent file that fits is chosen. Others are only suggested: they may be earlier attempts,
    or have been applied to the data already.
    """
    settings, reach = [], 0.0
    for values, path in sorted(_candidates(paths[0]), key=lambda found: -found[1].stat().st_mtime)[:_MOST_TRIED]:
        entry = parse_options(SolutionOptions, values)
        centre = observations[0].centre
        try:
            for index, observation in enumerate(observations):
                if not observation.empty_because and (problems := solution_problems([entry], observation, index)):
                    raise InputError(problems[0])
            names, radec = solution_directions([entry], paths[:1], centre.frame)
        except InputError as error:
            reason = str(error).removeprefix(str(path)).lstrip(": ").split(". ")[0]
            settings.append(Setting("solutions", values, f"does not fit: {reason[:100]}", active=False))
            continue
        chosen = bool(names) and not any(setting.active for setting in settings)
        if chosen:
            offsets = np.abs(plane_positions(centre, radec)).max(1)
            reach = float(offsets[offsets <= _OUTLIER * np.median(offsets)].max())
        why = f"{len(names)} directions" if names else "one direction; use it unless it is applied to the data already"
        settings.append(
            Setting("solutions", values, why if chosen or not names else f"{why}; an older file", active=chosen)
        )
    return sorted(settings, key=lambda setting: not setting.active), reach


def interpolation_advice(solutions: Sequence[Setting], observations: Sequence[Observation]) -> Iterator[Setting]:
    """Only suggested, as it costs time and the trial is no proof."""
    entries = [parse_options(SolutionOptions, setting.value) for setting in solutions if setting.active]
    index = next(index for index, one in enumerate(observations) if not one.empty_because)
    if (trial := try_interpolation(entries, observations[index], index)) and trial.helps:
        why = f"likely to help: gains between directions are off by {trial.interpolated:.1%}, not {trial.nearest:.1%}"
        yield Setting("facets.interpolate", True, why, active=False)


def _candidates(ms: Path) -> Iterator[tuple[dict[str, str], Path]]:
    """An entry's keys, and the file that they name for this set."""
    for path in sorted(ms.parent.iterdir()):
        if path.suffix.lower() in (".h5", ".hdf5", ".npz") and path.is_file() and is_solution_file(path):
            yield {"file": str(path)}, path
    for folder in None, ms.parent / "SOLSDIR":
        for path in sorted((folder / ms.name if folder else ms).glob("killMS.*.sols.npz")):
            values = {"file": path.name.removeprefix("killMS.").removesuffix(".sols.npz")}
            values |= {"folder": str(folder)} if folder else {}
            if path.is_file() and solution_file(parse_options(SolutionOptions, values), ms, 0) == path:
                yield values, path
