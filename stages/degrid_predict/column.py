"""Writes a prediction into a column of each Measurement Set of a run.

The column bears a keyword from before the first cell changes until after the last, and ingest refuses it meanwhile.
Adding and subtracting first save the cells that they replace, and the next prediction into that column puts those
back, so an interrupted one is as if it had never started.
"""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np

from facetflow.stages.core.formats.measurement_set.cells import Cells, ColumnReader, pieces
from facetflow.stages.core.formats.measurement_set.centre import extra_path, turn_phases
from facetflow.stages.core.formats.measurement_set.table import BEAM_KEYWORDS, UNFINISHED, MeasurementSet, listed
from facetflow.stages.core.maths.correlations import stokes_terms
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.products.visibilities import Block, Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path
from facetflow.stages.core.runtime.statistics import record_statistic
from facetflow.stages.degrid_predict.column_checks import check_column, require_exact_storage, unfinished_mark
from facetflow.stages.degrid_predict.new_column import NewColumn, cell_shapes, column_bytes, fill_with_zeros

_SPARE_BYTES = 10**7


class ColumnWriter:
    """A `with` block in which `put` is called for every block, from one thread and one set after another.

    The prediction counts as finished only if the block ends without an error.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        column: str,
        mode: str,
        overwrite: bool = False,
        *,
        with_beam: bool = False,
        flag_unsolved: bool = False,
    ) -> None:
        self._flag_unsolved = flag_unsolved
        self._samples = np.zeros(len(observations), np.int64)
        self._unsolved = [np.zeros(len(one.antenna_names), np.int64) for one in observations]  # samples, by antenna
        self._observations, self._column, self._mode = observations, column, mode
        self._run = uuid.uuid4().hex
        self._locked = ExitStack()  # the first set, which keeps out a second prediction
        self._opened = ExitStack()
        self._current: tuple[int, MeasurementSet] | None = None
        self._saved = 0
        self._new_columns: list[NewColumn] = []
        if len({Path(observation.path).resolve() for observation in observations}) < len(observations):
            raise InputError("A Measurement Set is listed twice, and would be predicted into twice. List each once.")
        for observation in observations:
            check_column(observation, column, mode, overwrite, with_beam)
            if flag_unsolved:
                with MeasurementSet(observation.path) as ms:
                    require_exact_storage(ms, "FLAG", "Leave out --flag-unsolved.")
        self._require_room()

    def __enter__(self) -> Self:
        with ExitStack() as locked:
            locked.callback(self._settle)
            self._first = locked.enter_context(MeasurementSet(self._observations[0].path, write=True))
            self._undo_interrupted()
            for observation, ms in self._each_set():
                self._begin(ms, observation)
            self._locked = locked.pop_all()
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if error is not None:
            self._locked.push(self._opened)
            self._locked.__exit__(kind, error, traceback)
            return
        with self._locked:
            self._opened.close()
            self._first.main.flush()
            for _, ms in self._each_set():
                ms.main.removecolkeyword(self._column, UNFINISHED)
                ms.main.flush()
            for observation in self._observations:
                shutil.rmtree(self._undo_folder(observation), ignore_errors=True)
        self._report_unsolved()

    def put(self, ms_index: int, block: Block, values: Mapping[str, Any], unsolved: np.ndarray | None = None) -> None:
        """`values` are (row, chan) by Stokes letter, for a block of that set's visibility file. Missing ones are 0.

        `unsolved`, (row, chan), marks the samples that lack part of the model.
        """
        ms, observation = self._set(ms_index), self._observations[ms_index]
        window = observation.windows[block.window]
        layout = ms.layout(window.description_id)
        order = np.argsort(block.rows[...])
        rows, uvw, time = block.rows[...][order], block.uvw[...], block.time[...]
        planes = {letter: plane[...] for letter, plane in values.items()}
        in_order = np.array_equal(window.channels, np.arange(layout.shape[0]))
        keeps_cells = self._mode != "write" or len(window.channels) < layout.shape[0]
        if rows[-1] >= ms.rows or not np.array_equal(layout.frequencies[window.channels], window.frequencies):
            raise _changed(ms)
        if keeps_cells:
            reader = ColumnReader(ms, self._column, layout, int(rows[0]), exact=True)
            old = np.concatenate([reader.read_all(Cells(ms, rows[part])).copy() for part in pieces(rows, layout)])
        if self._mode != "write":
            self._save(observation, window.description_id, rows, old)

        for part in pieces(rows, layout):
            cells, places = Cells(ms, rows[part]), order[part]
            own_uvw = cells.get("UVW")
            same_length = np.allclose(np.linalg.norm(own_uvw, axis=1), np.linalg.norm(uvw[places], axis=1), 1e-9, 1e-6)
            if not same_length or not np.array_equal(cells.get("TIME"), time[places]):
                raise _changed(ms)
            stokes = {letter: plane[places].astype(np.complex64, copy=False) for letter, plane in planes.items()}
            if (path := -extra_path(own_uvw, uvw[places], ms.phase_shift)).any():
                turn_phases(stokes.values(), path, window.frequencies)
            model = _correlate(stokes, layout.correlations, (len(places), len(window.channels)))
            channels = slice(None) if in_order else window.channels
            if not keeps_cells and in_order:
                cells.put(self._column, model)
                continue
            result = old[part] if keeps_cells else np.empty_like(model)
            if self._mode == "write":
                result[:, channels] = model
            else:
                result[:, channels] += model if self._mode == "add" else -model
            cells.put(self._column, result)
        self._samples[ms_index] += len(rows) * len(window.channels)
        if unsolved is not None:
            self._handle_unsolved(ms_index, block, unsolved)

    def _handle_unsolved(self, ms_index: int, block: Block, unsolved: np.ndarray) -> None:
        """Only unflagged samples count: solutions are mostly missing just where the data are flagged."""
        ms, window = self._set(ms_index), self._observations[ms_index].windows[block.window]
        layout, places = ms.layout(window.description_id), np.flatnonzero(unsolved.any(1))
        places = places[np.argsort(block.rows[...][places])]
        rows = block.rows[...][places]
        reader = ColumnReader(ms, "FLAG", layout, int(rows[0]), self._flag_unsolved) if "FLAG" in ms.columns else None
        for part in pieces(rows, layout):
            cells, missing = Cells(ms, rows[part]), np.zeros((len(rows[part]), layout.shape[0]), bool)
            missing[:, window.channels] = unsolved[places[part]]
            if "FLAG_ROW" in ms.columns:
                missing[cells.get("FLAG_ROW")] = False
            if reader:
                flags = reader.read(cells)[0]
                missing &= ~flags.all(2)
                if self._flag_unsolved and missing.any():
                    cells.put("FLAG", flags | missing[..., None])
            for antennas in block.antenna1, block.antenna2:
                np.add.at(self._unsolved[ms_index], antennas[...][places[part]], missing.sum(1))

    def _report_unsolved(self) -> None:
        result = {"write": "is missing from", "add": "was not added to", "subtract": "is still in"}[self._mode]
        remedy = "They have been flagged." if self._flag_unsolved else "--flag-unsolved flags such samples."
        for observation, samples, by_antenna in zip(self._observations, self._samples, self._unsolved):
            if by_antenna.any():
                worst = np.flatnonzero(by_antenna > by_antenna.max() / 2)
                record_statistic(
                    f"the samples of {observation.path} have data but flagged solutions in a direction of the model",
                    by_antenna.sum() / 2 / samples,
                    f"mostly on baselines of {listed([observation.antenna_names[antenna] for antenna in worst], 6)}",
                    f"That direction's flux {result} {self._column} there. {remedy}",
                    warn=True,
                )

    def _require_room(self) -> None:
        """casacore does not always survive a full disk, so that is refused beforehand."""
        needed: dict[int, int] = {}
        for observation in self._observations:
            with MeasurementSet(observation.path) as ms:
                device, is_new = ms.path.stat().st_dev, self._column not in ms.columns
                needed.setdefault(device, _SPARE_BYTES)
                if is_new or self._mode != "write":
                    needed[device] += column_bytes(ms, None if is_new else observation.fields)
                needed[device] -= sum(file.stat().st_size for file in self._undo_folder(observation).glob("*"))
                if (free := shutil.disk_usage(ms.path).free) < needed[device]:
                    raise InputError(
                        f"{self._column} needs at least {format_bytes(needed[device])} on the disk of {ms.path}, which "
                        f"has {format_bytes(free)} free. Free some space and run the same command again."
                    )

    def _set(self, index: int) -> MeasurementSet:
        """Only one is open beside the first, since a run may have more sets than it may have open files."""
        if index == 0:
            return self._first
        if self._current is None or self._current[0] != index:
            self._opened.close()
            self._current = index, self._opened.enter_context(MeasurementSet(self._observations[index].path, True))
        return self._current[1]

    def _each_set(self) -> Iterator[tuple[Observation, MeasurementSet]]:
        yield self._observations[0], self._first
        for observation in self._observations[1:]:
            with MeasurementSet(observation.path, write=True) as ms:
                yield observation, ms

    def _begin(self, ms: MeasurementSet, observation: Observation) -> None:
        shapes = set() if self._column in ms.columns else cell_shapes(ms)
        needs_zeros = len(shapes) > 1 or unfinished_mark(ms, self._column).get("needs_zeros", False)
        mark = json.dumps(
            {"mode": self._mode, "field": observation.field, "run": self._run, "needs_zeros": needs_zeros}
        )
        if shapes:
            self._new_columns.append(NewColumn(ms.path))
            self._new_columns[-1].add(ms, self._column, shapes, {"UNIT": "Jy", UNFINISHED: mark})
        else:
            ms.main.putcolkeyword(self._column, UNFINISHED, mark)
            ms.main.flush()
        if self._mode == "write" and observation.column != self._column:
            _copy_beam_keywords(ms, observation.column, self._column)
        if needs_zeros:
            fill_with_zeros(ms, self._column)

    def _settle(self) -> None:
        for column in self._new_columns:
            column.settle()

    def _undo_folder(self, observation: Observation) -> Path:
        return Path(observation.path) / f"facetflow_undo_{hashlib.sha256(self._column.encode()).hexdigest()[:12]}"

    def _save(self, observation: Observation, description: int, rows: np.ndarray, cells: np.ndarray) -> None:
        self._saved += 1
        path = self._undo_folder(observation) / f"{self._saved:09d}.{self._run}.npz"
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez(file, description=description, rows=rows, cells=cells)
            file.flush()
            os.fsync(file.fileno())

    def _undo_interrupted(self) -> None:
        """A run is unfinished while any of its sets bears its mark. Saved cells of any other run are left-overs."""
        unfinished = {unfinished_mark(ms, self._column).get("run") for _, ms in self._each_set()} - {None}
        for observation, ms in self._each_set():
            folder = self._undo_folder(observation)
            for path in sorted(folder.glob("[0-9]*.npz"), reverse=True):
                if path.name.split(".")[1] in unfinished and self._column in ms.columns:
                    log.warn(f"An interrupted prediction had changed part of {self._column}, and is undone first.")
                    with np.load(path) as saved:
                        description, rows, cells = saved["description"], saved["rows"], saved["cells"]
                    for part in pieces(rows, ms.layout(int(description))):
                        Cells(ms, rows[part]).put(self._column, cells[part])
                    ms.main.flush()
                path.unlink()
            shutil.rmtree(folder, ignore_errors=True)


def _copy_beam_keywords(ms: MeasurementSet, source: str, column: str) -> None:
    """A prediction is made to match the imaged column, so it has the same part of the LOFAR beam taken out."""
    stated = ms.keywords(source)
    for name in BEAM_KEYWORDS:
        if name in ms.keywords(column):
            ms.main.removecolkeyword(column, name)
        if name in stated:
            ms.main.putcolkeyword(column, name, stated[name])


def _changed(ms: MeasurementSet) -> InputError:
    return InputError(f"{ms.path} has changed since its visibility file was made. Run ingest again, then predict.")


def _correlate(stokes: Mapping[str, np.ndarray], correlations: Sequence[str], shape: tuple[int, int]) -> np.ndarray:
    """(row, chan, corr) from (row, chan) Stokes visibilities."""
    result = np.zeros((*shape, len(correlations)), np.complex64)
    for position, name in enumerate(correlations):
        terms = [
            stokes[key] if sign == 1 else sign * stokes[key]
            for key, sign in stokes_terms(name).items()
            if key in stokes
        ]
        if terms:
            result[..., position] = sum(terms[1:], terms[0])
    return result
