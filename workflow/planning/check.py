"""Opens every input of a run, checks that they fit each other, and lists all problems at once."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from facetflow.stages.core.formats.measurement_set import Description, describe
from facetflow.stages.core.formats.measurement_set.agreement import require_agreement
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options import Options
from facetflow.stages.core.options.jones import BeamOptions
from facetflow.stages.core.parsing.identify import mistaken
from facetflow.stages.core.products.bands import bands_of
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.planning.advice import idle_in_mode, idle_settings, mixed_columns, sampling_warnings
from facetflow.workflow.planning.digests import digest_groups
from facetflow.workflow.planning.findings import Findings, Prediction
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.slice_costs import options_of_slice
from facetflow.workflow.planning.slicing import slice_edges
from facetflow.workflow.planning.stored import stokes_to_store
from facetflow.workflow.settings.config import resolve_ms

Result = TypeVar("Result")
_ROWS_READ = 500_000  # over all sets; of more, a sample is read
_FEWEST_ROWS_READ = 20_000  # of each


class Problems(list[str]):
    def attempt(self, action: Callable[..., Result], *arguments: Any, **named: Any) -> Result | None:
        """The result, or None once the reasons are listed."""
        try:
            return action(*arguments, **named)
        except InputError as error:
            self.add(str(error).splitlines())
        except OSError as error:
            self.add([f"{error.filename or 'A file'} cannot be read: {error.strerror or error}. Check the path."])
        return None

    def add(self, lines: list[str]) -> None:
        self.extend(line for line in dict.fromkeys(lines) if line not in self)


def check_fields(
    fields: Mapping[str, Options], prediction: Prediction | None, for_run: bool
) -> dict[str, tuple[Findings | None, list[str]]]:
    """What was found and the problems, by field. It collects the warnings, so it needs a process of its own."""
    log.logger.disabled = True
    checked = {}
    for name, options in fields.items():
        log.record.warnings.clear()
        problems = Problems()
        checked[name] = problems.attempt(_check, options, prediction, for_run, problems), list(problems)
    return checked


def _check(options: Options, prediction: Prediction | None, for_run: bool, problems: Problems) -> Findings | None:
    _check_output(Path(options.output), problems)
    sets = problems.attempt(resolve_ms, options.ms) or []
    described = _describe_sets(sets, options, prediction is not None, problems)
    used = [one for one in described.values() if not one.observation.empty_because]
    observations = {index: one.observation for index, one in described.items()}
    if observations:
        problems.attempt(require_agreement, list(observations.values()), "" if prediction else options.image.stokes)
    inputs = {
        "jones": _check_jones(options, sets, observations, problems),
        "facets": _existing(problems, "facets", regions=options.facets.regions, directions=options.facets.directions),
        "deconvolve": [] if prediction else _deconvolution_files(options, problems),
        "subtract": [] if prediction else _subtracted_files(options, problems),
    }
    if not used:
        return None
    grid = ImageGrid(*options.image.size, options.image.cell, used[0].observation.centre)
    facets = _count_facets(options, grid, [one.observation for one in used], problems)
    if prediction:
        _check_prediction(prediction, options, grid, list(observations.values()), problems)
    else:
        _check_deconvolution(options, grid, inputs["deconvolve"], problems)
        subtracted_stokes = _check_subtraction(options, grid, inputs["subtract"], problems)
        problems.add(_overwritten(options, [path for paths in inputs.values() for path in paths]))
        for warning in (
            *sampling_warnings(options, used),
            *idle_settings(options),
            *idle_in_mode(options),
            *mixed_columns(options, used),
        ):
            log.warn(warning)
    slices = [] if prediction else problems.attempt(slice_edges, options.image, [one.observation for one in used])
    if slices is None:
        return None
    masks = [name for name in options.deconvolve.mask_files if Path(name) in inputs["deconvolve"]]
    if masks and slices and options.image.is_cube:
        from facetflow.workflow.slices.masks import check_mask_cubes

        problems.attempt(check_mask_cubes, masks, slices, used[0].observation.spectral_frame)
    found = replace(_findings(sets, used, options, facets), slices=slices)
    if not problems and not prediction:
        found = replace(found, stored_stokes=stokes_to_store(options, observations, subtracted_stokes))
    if problems or prediction or not for_run:
        return found
    files = Layout(Path(options.output))
    return replace(found, digests=digest_groups(inputs, files.work / "digests.json"))


def _check_output(output: Path, problems: Problems) -> None:
    nearest = next(path for path in (output.absolute(), *output.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        problems.add([f"output: {nearest} is not a folder. Choose another output."])
    elif not os.access(nearest, os.W_OK | os.X_OK):
        problems.add([f"output: {nearest} cannot be written to. Choose another output."])


def _describe_sets(sets: list[Path], options: Options, predicts: bool, problems: Problems) -> dict[int, Description]:
    """Those that can be read, by their place in the list."""
    described: dict[int, Description] = {}
    for index, path in enumerate(sets):
        first = sets[min(described, default=index)] if len(sets) > 1 else None
        needs_every_time = options.image.intervals and not predicts
        most_rows = None if needs_every_time else max(_ROWS_READ // len(sets), _FEWEST_ROWS_READ)
        details: dict[str, Any] = {"centre_of": first, "most_rows": most_rows, "coordinates_only": predicts}
        if one := problems.attempt(describe, path, options.data, position=options.image.centre, **details):
            described[index] = one
            for warning in one.warnings:
                log.warn(warning)
    return described


def _check_jones(
    options: Options, sets: list[Path], observations: dict[int, Observation], problems: Problems
) -> list[Path]:
    """The files of the solutions and the beam."""
    paths: list[Path] = []
    if options.solutions:
        from facetflow.stages.core.formats.solutions.files import read_tables, solution_files
        from facetflow.stages.core.formats.solutions.matching import solution_problems

        for index, observation in observations.items():
            if not observation.empty_because:
                problems.add(solution_problems(options.solutions, observation, index, len(sets)))
                paths += Problems().attempt(solution_files, options.solutions, observation.path, index) or []
        for entry in () if observations else options.solutions:  # with no set to match, each can still be opened
            for name in entry.file:
                if "$(" not in name and Path(name).suffix:
                    problems.attempt(read_tables, entry, Path(name))
    if options.beam != BeamOptions():
        from facetflow.stages.core.beams import beam_files, beam_problems

        for observation in observations.values():
            if not observation.empty_because:
                problems.add(beam_problems(options.beam, observation))
                paths += Problems().attempt(beam_files, options.beam, observation) or []
    return list(dict.fromkeys(paths))


def _existing(problems: Problems, section: str, **named: str | None) -> list[Path]:
    paths = {key: Path(name) for key, name in named.items() if name}
    missing = {key: path for key, path in paths.items() if not path.is_file()}
    for key, path in missing.items():
        reason = mistaken(path, "a file") or f"the file {path} does not exist. Check the path."
        problems.add([f"{section}.{key}: {reason}"])
    return [path for key, path in paths.items() if key not in missing]


def _deconvolution_files(options: Options, problems: Problems) -> list[Path]:
    chosen = options.deconvolve
    if not chosen.max_cycles:
        return []
    masks = [path for name in chosen.mask_files for path in _existing(problems, "deconvolve", mask=name)]
    return masks + [
        path for name in _model_files(options) for path in _existing(problems, "deconvolve", initial_model=name)
    ]


def _subtracted_files(options: Options, problems: Problems) -> list[Path]:
    if not options.image.subtract_model:
        return []
    from facetflow.stages.core.sky.read import sky_files

    names = [str(path) for path in sky_files(Path(options.image.subtract_model))]
    paths = [path for name in names for path in _existing(problems, "image", subtract_model=name)]
    return paths if len(paths) == len(names) else []


def _check_subtraction(options: Options, grid: ImageGrid, files: list[Path], problems: Problems) -> str:
    """The Stokes parameters in which the model has flux."""
    if not files:
        return ""
    from facetflow.stages.core.sky.read import read_sky

    sky = problems.attempt(read_sky, files, grid.centre, options.image.centre is not None)
    return "" if sky is None else sky.stokes


def _model_files(options: Options) -> list[str]:
    if not options.deconvolve.initial_model:
        return []
    from facetflow.stages.core.sky.read import sky_files

    return [str(path) for path in sky_files(Path(options.deconvolve.initial_model))]


def _count_facets(options: Options, grid: ImageGrid, observations: list[Observation], problems: Problems) -> int:
    from facetflow.stages.tessellate.public import listed_places, plan_facets

    if any(name and not Path(name).is_file() for name in (options.facets.regions, options.facets.directions)):
        return 1
    jones = () if problems else (options.solutions, options.beam)  # their faults would only be told again
    planned = problems.attempt(plan_facets, grid, observations, options.facets, *jones)
    if isinstance(options.image.outliers, tuple):
        problems.attempt(listed_places, options.image.outliers, grid)
    return len(planned[0]) if planned else 1


def _check_deconvolution(options: Options, grid: ImageGrid, files: list[Path], problems: Problems) -> None:
    chosen = options.deconvolve
    problems.attempt(chosen.leading_stokes, options.image.stokes)
    if chosen.initial_model and all(Path(name) in files for name in _model_files(options)):
        from facetflow.stages.core.sky.read import read_sky

        problems.attempt(read_sky, Path(chosen.initial_model), grid.centre, options.image.centre is not None)
    if chosen.mask_files and all(Path(name) in files for name in chosen.mask_files):
        from facetflow.stages.deconvolve.public import read_user_mask

        problems.attempt(read_user_mask, chosen.mask_files, grid, chosen.masks_automatically)


def _check_prediction(
    asked: Prediction, options: Options, grid: ImageGrid, observations: list[Observation], problems: Problems
) -> None:
    from facetflow.stages.core.sky.placing import inside_region
    from facetflow.stages.core.sky.read import read_sky
    from facetflow.stages.degrid_predict.public import check_column

    components = problems.attempt(
        read_sky, [Path(name) for name in asked.models], grid.centre, options.image.centre is not None
    )
    if asked.outside and not asked.region:
        problems.add(["--outside needs --region, the DS9 file whose outside is meant."])
    if asked.region and components is not None:
        problems.attempt(inside_region, components, Path(asked.region))
    for observation in observations:
        problems.attempt(
            check_column, observation, asked.column, asked.mode, asked.overwrite, options.beam.model != "none"
        )


def _overwritten(options: Options, inputs: list[Path]) -> list[str]:
    return [
        f"{path} is an input, but this run would replace it. Copy it out of {options.output}, or choose another output."
        for path in inputs
        if Layout(Path(options.output)).owns(path)
    ]


def _findings(sets: list[Path], used: list[Description], options: Options, facets: int) -> Findings:
    bands = bands_of([window for one in used for window in one.observation.windows], options_of_slice(options).image)
    return Findings(
        sets=list(map(str, sets)),
        rows=sum(one.rows for one in used),
        samples=sum(one.samples for one in used),
        largest_set=max(one.samples for one in used),
        channels=len(bands.frequencies),
        lowest_frequency=float(bands.frequencies[0]),
        highest_frequency=float(bands.frequencies[-1]),
        measured_stokes=max(len(one.observation.stokes) for one in used),
        antennas=max(len(one.observation.antennas_used) for one in used),
        bands=len(set(bands.band.tolist())),
        facets=facets,
        longest_uv=max(one.longest_uv for one in used),
        warnings=list(log.record.warnings),
        columns=list(dict.fromkeys(one.observation.column for one in used)),
        spectral_frame=used[0].observation.spectral_frame,
        notes={key: log.record.facts.pop(key) for key in ("beam", "gains") if key in log.record.facts},
    )
