"""Whether solutions fit the data that they are to be used with."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from facetflow.stages.core.formats.solutions.files import read_tables, solution_file
from facetflow.stages.core.formats.solutions.spans import frequency_span, some_of, time_span
from facetflow.stages.core.formats.solutions.table import ROTATIONS, SAME_DIRECTION, Axis, Directions, Table
from facetflow.stages.core.maths.geometry import convert_frame, unit_vectors
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.products.observed import channel_frequencies, has_cross_hands
from facetflow.stages.core.products.visibilities import Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_FAR_IN_TIME = 43200.0  # seconds
_FAR_IN_FREQUENCY = 0.1  # as a fraction
_FAR_ON_THE_SKY = np.radians(10)


def solution_problems(
    entries: Sequence[SolutionOptions], observation: Observation, index: int = 0, ms_count: int | None = None
) -> list[str]:
    """Every reason why the solutions cannot be used with the set at position `index` of `ms_count`."""
    problems = []
    for entry in entries if len(observation.times) else ():
        if ms_count is not None and len(entry.file) not in (1, ms_count):
            problems.append(
                f"solutions: {len(entry.file)} files are listed, from {entry.file[0]} on, for {ms_count} Measurement "
                "Sets. List one for each set; files that multiply go in separate entries."
            )
            continue
        try:
            matching_tables(entry, observation, index)
        except InputError as error:
            problems += str(error).splitlines()
    return problems


def matching_tables(entry: SolutionOptions, observation: Observation, index: int) -> list[Table]:
    """The tables of an entry. The InputError lists all that does not fit, one problem to a line."""
    tables = read_tables(entry, solution_file(entry, observation.path, index))
    tables_with: dict[str, list[str]] = {}
    for table in tables:
        for problem in _problems(table, entry, observation):
            tables_with.setdefault(problem, []).append(table.name)
    if tables_with:
        path = tables[0].path
        raise InputError(
            "\n".join(
                f"{path} ({', '.join(names)}) {problem}" if names[0] else f"{path} {problem}"
                for problem, names in tables_with.items()
            )
        )
    return tables


def antenna_places(table: Table, observation: Observation) -> np.ndarray:
    """For each row of the ANTENNA table, its place on the table's axis; -1 if it has none."""
    names = observation.antenna_names
    if table.antennas is None or len(table.antennas) == 1:
        return np.zeros(len(names), int)
    if table.antennas == names:
        return np.arange(len(names))
    places = {name: place for place, name in enumerate(table.antennas)}
    return np.array([places.get(name.strip(), -1) for name in names])


def _problems(table: Table, entry: SolutionOptions, observation: Observation) -> Iterator[str]:
    yield from _antenna_problems(table, entry, observation)
    if not entry.extrapolate:
        channels = channel_frequencies(observation)
        yield from _coverage(table, table.times, observation.times, _FAR_IN_TIME, time_span, observation.path)
        if table.kind in ("gain", "amplitude", "phase", "rotation") or _cell_count(table.frequencies) > 1:
            far = _FAR_IN_FREQUENCY * channels[0]
            yield from _coverage(table, table.frequencies, channels, far, frequency_span, observation.path)
    feeds = entry.feeds or table.feeds
    if table.entries > 1 and feeds not in (None, observation.feeds):
        yield (
            f"is for {feeds} feeds, but {observation.path} has {observation.feeds} ones. Use the solutions made for "
            f"this set; if only the file's labels are wrong, add `feeds: {observation.feeds}`."
        )
    if table.entries == 4 and table.kind != "phase" and (entry.apply != "both" or not has_cross_hands(observation)):
        leakage = table.read(slice(0, 1), slice(None))[..., 1:3]  # later cells are checked when they are read
        if np.any(np.abs(leakage) > 0):
            yield leakage_problem(entry, observation)
    elif table.kind in ROTATIONS and observation.feeds == "linear" and not has_cross_hands(observation):
        yield leakage_problem(entry, observation)
    elif table.kind == "rotationmeasure" and len(observation.correlations) == 1:
        yield f"holds rotation measures, which take both hands, but {observation.path} has one. Leave that table out."
    if (
        table.kind == "rotationmeasure"
        and table.history.dp3_step
        and observation.feeds == "circular"
        and not entry.feeds
    ):
        log.warn(
            f"{table} is applied as a Faraday rotation of the circular feeds of {observation.path}, but DP3 fits it "
            "as if feeds were linear. If it was solved on linear feeds, confirm that with `feeds: circular`."
        )
    if table.directions:
        _warn_of_shared_positions(table, table.directions)
        nearest = observation.centre.lmn(convert_frame(table.directions.radec, "J2000", observation.centre.frame))
        if (distance := np.arccos(min(nearest[:, 2].max(), 1))) > _FAR_ON_THE_SKY:
            log.warn(
                f"The nearest direction of {table.path} is {np.degrees(distance):.0f} degrees from the centre of the "
                "image. Are these the solutions for this field?"
            )


def leakage_problem(entry: SolutionOptions, observation: Observation) -> str:
    if has_cross_hands(observation):
        return f"holds full Jones matrices, of which the {entry.apply} alone has no meaning. Use `apply: both`."
    return (
        f"mixes the two feeds, which takes all four correlations, but {observation.path} has no cross hands. "
        "Use scalar or diagonal solutions."
    )


def _antenna_problems(table: Table, entry: SolutionOptions, observation: Observation) -> Iterator[str]:
    if table.antennas is None or table.antennas == observation.antenna_names:
        return
    if len(table.antennas) == 1:
        log.warn(f"{table} has one antenna, {table.antennas[0]}, whose solutions are used for all.")
        return
    used = [observation.antenna_names[antenna] for antenna in observation.antennas_used]
    if repeated := sorted({name for name in used if used.count(name) > 1 or table.antennas.count(name) > 1}):
        yield (
            f"cannot be matched to {observation.path} by name, as several antennas are called "
            f"{some_of([repr(name) for name in repeated])}. Give them distinct names."
        )
        return
    places = antenna_places(table, observation)[observation.antennas_used]
    if not (missing := [name for name, place in zip(used, places) if place < 0]):
        return
    found = f"has no solutions for {len(missing)} of the {len(used)} antennas of {observation.path}: {some_of(missing)}"
    enough = len(used) - len(missing) >= 2
    if entry.missing_antennas == "flag" and enough:
        log.warn(f"{table.path} {found}. Their data are left out.")
    else:
        remedy = ", or add `missing_antennas: flag` to leave those out" if enough else ""
        yield f"{found}. It has {some_of(table.antennas)}. Use the solutions made for this observation{remedy}."


def _cell_count(axis: Axis | None) -> int:
    return len(axis.centres) if axis else 0


def _coverage(
    table: Table, axis: Axis | None, values: np.ndarray, far: float, span: Callable[[np.ndarray], str], ms: str
) -> Iterator[str]:
    """Data beyond the ends of an axis are a problem. In a gap they get a warning, unless the gap holds them all."""
    if axis is None:
        return
    if axis.limits is None:
        if np.abs(values - axis.centres[0]).min() > far and axis.centres[0] > 0:
            log.warn(f"{table.path} was solved at {span(axis.centres)} only, and is used for data at {span(values)}.")
        return
    low, high = axis.limits[axis.cells(values)].T
    uncovered = (values < low) | (values > high)
    beyond = values.min() < axis.limits[0, 0] or values.max() > axis.limits[-1, 1]
    if beyond or uncovered.all():
        gap = "" if beyond else " with a gap"
        yield (
            f"covers {span(axis.centres)}{gap}, but {ms} has data at {span(values)}. Use the solutions made for "
            "this set, or add `extrapolate: true` to take the nearest."
        )
    elif uncovered.any():
        log.warn(f"{table.path} has gaps within {span(values[uncovered])}, where the nearest solutions are used.")


def _warn_of_shared_positions(table: Table, directions: Directions) -> None:
    vectors = unit_vectors(directions.radec)
    shared = [index for index, own in enumerate(vectors) if np.sum(vectors @ own > np.cos(SAME_DIRECTION)) > 1]
    if shared:
        log.warn(
            f"{table.path}: the directions {some_of([directions.names[index] for index in shared])} share a position, "
            "so facets cannot tell them apart, and only one at each position is used. DP3 puts every direction of "
            "`modeldatacolumns` at the phase centre. Write the true positions into the file's source table."
        )
