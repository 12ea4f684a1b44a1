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
from facetflow.stages.core.formats.measurement_set.table import UNFINISHED, MeasurementSet
from facetflow.stages.core.maths.correlations import stokes_terms
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.products.visibilities import Block, Observation
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path
from facetflow.stages.degrid_predict.new_column import NewColumn, cell_shapes, column_bytes, fill_with_zeros

_SPARE_BYTES = 10**7
MODES = ("write", "add", "subtract")
_RESERVED = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "IMAGING_WEIGHT", "FLOAT_DATA", "FLAG", "FLAG_ROW", "FLAG_CATEGORY")


def check_column(observation: Observation, column: str, mode: str, overwrite: bool) -> None:
    """Refuse what cannot or should not be written. It changes nothing."""
    if mode not in MODES:
        raise InputError(f"The mode is {mode!r}, but expected one of {', '.join(MODES)}.")
    with MeasurementSet(observation.path) as ms:
        exists, where = column in ms.columns, f"{column} of {ms.path}"
        if not os.access(ms.path, os.W_OK) or not os.access(ms.path / "table.dat", os.W_OK):
            raise InputError(f"{ms.path} is read-only, so {column} cannot be written. Predict into a copy.")
        if ms.sources:
            raise InputError(f"{ms.path} only refers to the rows of other sets. Predict into those, or a deep copy.")
        is_misfit = exists and column not in ms.columns_of_type("complex", "dcomplex")
        if is_misfit or column in _RESERVED or not column.strip() or not column.isprintable():
            raise InputError(f"{column!r} is no column for visibilities in {ms.path}. Use one such as MODEL_DATA.")
        if not exists and mode != "write":
            raise InputError(f"{ms.path} has no column {column}, which mode {mode} needs. Name one that holds data.")
        if exists and column in (observation.column, "DATA") and not overwrite:
            what = "is the column that is imaged" if column == observation.column else "holds the observed data"
            raise InputError(f"{where} {what}. Predict into another, such as MODEL_DATA, or give --overwrite.")
        if exists and ms.is_compressed(column):
            raise InputError(f"{where} is compressed by Dysco, which would spoil a model. Predict into a new column.")
        earlier = _mark(ms, column)
        if earlier.get("mode") == "write" and (mode != "write" or earlier["field"] != observation.field):
            raise InputError(
                f"{where} holds part of an interrupted prediction for field {earlier['field']}. Finish that one first."
            )


class ColumnWriter:
    """A `with` block in which `put` is called for every block, from one thread and one set after another.

    The prediction counts as finished only if the block ends without an error.
    """

    def __init__(self, observations: Sequence[Observation], column: str, mode: str, overwrite: bool = False) -> None:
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
            check_column(observation, column, mode, overwrite)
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

    def put(self, ms_index: int, block: Block, values: Mapping[str, Any]) -> None:
        """`values` are (row, chan) by Stokes letter, for a block of that set's visibility file. Missing ones are 0."""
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

    def _require_room(self) -> None:
        """casacore does not always survive a full disk, so that is refused beforehand."""
        needed: dict[int, int] = {}
        for observation in self._observations:
            with MeasurementSet(observation.path) as ms:
                device, is_new = ms.path.stat().st_dev, self._column not in ms.columns
                needed.setdefault(device, _SPARE_BYTES)
                if is_new or self._mode != "write":
                    needed[device] += column_bytes(ms, None if is_new else observation.field)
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
        needs_zeros = len(shapes) > 1 or _mark(ms, self._column).get("needs_zeros", False)
        mark = json.dumps(
            {"mode": self._mode, "field": observation.field, "run": self._run, "needs_zeros": needs_zeros}
        )
        if shapes:
            self._new_columns.append(NewColumn(ms.path))
            self._new_columns[-1].add(ms, self._column, shapes, {"UNIT": "Jy", UNFINISHED: mark})
        else:
            ms.main.putcolkeyword(self._column, UNFINISHED, mark)
            ms.main.flush()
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
        unfinished = {_mark(ms, self._column).get("run") for _, ms in self._each_set()} - {None}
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


def _mark(ms: MeasurementSet, column: str) -> dict[str, Any]:
    return json.loads(ms.keywords(column).get(UNFINISHED, "{}"))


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
