"""`tables: auto`: which gain tables of an H5parm make up the Jones matrix, and in which order they multiply.

The file records neither. LoSoTo leaves a fitted or copied table beside its source, so the product of all tables can
hold one effect twice. The tables' histories settle that where they exist; otherwise the values are compared.
"""

from collections.abc import Sequence

import numpy as np

from facetflow.stages.core.formats.solutions.table import ROTATIONS, Table
from facetflow.stages.core.maths.dispersion import TEC_TO_PHASE, angle_at
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_FITTED_TO = {"tec": "phase", "tec3rd": "phase", "clock": "phase", "rotationmeasure": "rotation"}
_TIMES_COMPARED = 8
# Taking out a fit to the same angles leaves less than this share of their scatter. An unrelated table adds scatter.
_LEFT_BY_A_FIT = 0.5


def choose_tables(tables: Sequence[Table]) -> list[Table]:
    """The tables to use, from left to right. Every guess gets a warning."""
    _refuse_repeated_tec(tables)
    chosen = _without_derived(tables)
    for angles in [table for table in chosen if table.kind in _FITTED_TO.values() and _is_by_channel(table)]:
        chosen = _without_fits_to(angles, chosen)
    ordered = sorted(chosen, key=lambda table: _place(table, chosen))
    _warn_of_guesses(ordered)
    return ordered


def _is_by_channel(table: Table) -> bool:
    return table.frequencies is not None and len(table.frequencies.centres) > 1


def _names(tables: Sequence[Table], separator: str = ", ") -> str:
    return separator.join(table.short_name for table in tables)


def _solved_together(*tables: Table) -> bool:
    steps = {table.history.dp3_step for table in tables}
    return len(steps) == 1 and None not in steps


def _refuse_repeated_tec(tables: Sequence[Table]) -> None:
    """In its mode tecandphase, DP3's gaincal (6.6) writes the TEC, in other units, in place of the phase."""
    by_kind = {table.kind: table for table in tables if not _is_by_channel(table)}
    if {"tec", "phase"} <= set(by_kind):
        tec, phase = (by_kind[kind].read(slice(0, _TIMES_COMPARED), slice(None)) for kind in ("tec", "phase"))
        same = tec.shape == phase.shape and np.allclose(TEC_TO_PHASE * tec, phase, 1e-6, 0, equal_nan=True)
        if same and np.any(np.abs(phase) > 2 * np.pi):
            raise InputError(
                f"{tables[0].path}: {by_kind['phase'].short_name} holds no phases, but a multiple of "
                f"{by_kind['tec'].short_name}. DP3's gaincal writes that in its mode tecandphase, and the phases "
                "that it solved for are lost. Solve with ddecal."
            )


def _without_derived(tables: Sequence[Table]) -> list[Table]:
    """Without those that LoSoTo made from another one here, unless it then took them out of a table that stays."""

    def source(table: Table) -> Table | None:
        if table.history.clock_tec_fit:
            found = [one for one in tables if one.kind == "phase" and _is_by_channel(one) and one is not table]
        else:
            found = [one for one in tables if one.short_name == table.history.made_from and one is not table]
        return found[0] if found else None

    originals = [table for table in tables if source(table) is None]
    if not originals:  # each names the other, as after a table was restored from its copy
        return list(tables)
    subtracted = {name for table in originals for name in table.history.subtracted}
    kept = []
    for table in tables:
        if (made_from := source(table)) is None or table.short_name in subtracted:
            kept.append(table)
        else:
            log.warn(
                f"{table.path}: {table.short_name} is left out, as LoSoTo made it from {made_from.short_name} and "
                "the two would apply one effect twice. To use it instead, choose with `tables`."
            )
    return kept


def _without_fits_to(angles: Table, tables: list[Table]) -> list[Table]:
    """Without the TEC, clock or rotation measure that repeats a table of angles, where no history tells."""
    fits = [
        table
        for table in tables
        if _FITTED_TO.get(table.kind) == angles.kind
        and table.short_name not in angles.history.subtracted
        and not (table.history.dp3_step and angles.history.dp3_step)  # a solver wrote both
    ]
    if not fits:
        return tables
    if _are_a_fit(fits, angles):
        log.warn(
            f"{angles.path}: {_names(fits)} left out, as {angles.short_name} holds the same effect and it would be "
            "applied twice. To use other tables, choose with `tables`."
        )
        return [table for table in tables if not any(table is fit for fit in fits)]
    log.warn(
        f"{angles.path}: {_names([angles, *fits], ' and ')} are all used, as the file does not say that one was "
        "fitted to another. If so, that effect is applied twice. Choose with `tables`."
    )
    return tables


def _are_a_fit(fits: Sequence[Table], angles: Table) -> bool:
    """Whether the fits, evaluated at the table's frequencies, explain most of how its angles change with frequency."""
    assert angles.frequencies
    directions = angles.directions and angles.directions.names
    for fit in fits:
        if fit.antennas != angles.antennas or (fit.directions and fit.directions.names) != directions:
            return False
    frequencies = angles.frequencies.centres
    times = angles.times.centres if angles.times else np.zeros(1)
    before = after = 0.0
    for cell in np.unique(np.linspace(0, len(times) - 1, _TIMES_COMPARED).astype(int)):
        values = left = angles.read(slice(cell, cell + 1), slice(None))[..., :1]
        for fit in fits:
            own = int(fit.times.cells(times[cell])) if fit.times else 0
            parameters = fit.read(slice(own, own + 1), slice(None))[..., :1]
            if fit.frequencies:
                parameters = parameters.take(fit.frequencies.cells(frequencies), 2)
            left = left - angle_at(fit.kind, parameters, frequencies[:, None, None])
        before += _scatter(np.where(np.isnan(left), np.nan, values))
        after += _scatter(left)
    return after < _LEFT_BY_A_FIT * before


def _scatter(angles: np.ndarray) -> float:
    """The summed circular variance along frequency of (direction, time, freq, antenna, 1) angles.

    Differences between antennas are taken, as a fit may have another reference antenna.
    """
    phasors = np.nan_to_num(np.exp(1j * np.diff(angles, axis=3)))
    return float((np.abs(phasors).sum(2) - np.abs(phasors.sum(2))).sum())


def _place(table: Table, tables: Sequence[Table]) -> int:
    """Rotations are nearest the sky, so last. But DP3's mode faradayrotation fits rotation x diagonal."""
    if table.kind not in ROTATIONS:
        return 1
    with_gains = any(_solved_together(table, other) for other in tables if other.kind not in ROTATIONS)
    return 0 if table.kind == "rotationmeasure" and with_gains else 2


def _warn_of_guesses(tables: Sequence[Table]) -> None:
    if _solved_together(*tables):
        return
    path, names = tables[0].path, " x ".join(table.name for table in tables)
    subtracted = {name for table in tables for name in table.history.subtracted}
    kinds = [table.kind for table in tables if table.short_name not in subtracted]
    rotates = any(table.kind in ROTATIONS for table in tables)
    entries = {table.entries for table in tables}
    if len(set(kinds)) < len(kinds):
        log.warn(f"{path} has several tables of one kind, and all are used: {names}. Choose with `tables`.")
    elif (rotates and max(entries) > 1) or {2, 4} <= entries:
        log.warn(f"The order of the tables of {path} matters, and is taken as {names}. Set it with `tables`.")
