"""H5parm files, as LoSoTo and DP3 write them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from facetflow.stages.core.formats.solutions.choice import choose_tables
from facetflow.stages.core.formats.solutions.history import parse_history
from facetflow.stages.core.formats.solutions.table import KINDS, ROTATIONS, Axis, Directions, Table
from facetflow.stages.core.parsing.identify import FileKind, mistaken
from facetflow.stages.core.products.base import open_hdf5
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError

_AXES = ("dir", "time", "freq", "ant", "pol")
_KIND_OF_TITLE = {kind: kind for kind in KINDS[1:]} | {"scalarphase": "phase", "scalaramplitude": "amplitude"}
_KIND_OF_TITLE |= {"commonscalarphase": "phase", "commonscalaramplitude": "amplitude"}
_KIND_OF_TITLE |= {"rotationangle": "rotation", "commonrotationangle": "rotation", "delay": "clock"}
# Tables that describe a fit, and are no part of the Jones matrix: DP3's misfit, and the workings of its TEC screen.
_DIAGNOSTICS = {"error", "screenpar", "piercepoints", "tecfitwhite", "phases"}
_SCREEN = re.compile(r"(\w+?)_?screen(?:resid)?")  # LoSoTo's fit over directions to a table of that kind
_LABELS = {"linear": ("XX", "XY", "YX", "YY"), "circular": ("RR", "RL", "LR", "LL")}


def contents(path: Path) -> dict[str, dict[str, str]]:
    """The TITLE of every table, by solution set and name."""
    with _opened(path) as file:
        found = {
            name: {
                key: _text(table.attrs.get("TITLE", "")).lower()
                for key, table in solset.items()
                if isinstance(table, h5py.Group) and "val" in table
            }
            for name, solset in file.items()
            if isinstance(solset, h5py.Group)
        }
    if not any(found.values()):
        empty = f"{path} is an HDF5 file with no solution table, so not an H5parm. Check the path."
        raise InputError(mistaken(path, "an H5parm", FileKind.H5PARM, FileKind.HDF5) or empty)
    return {name: titles for name, titles in found.items() if titles}


def is_gain(title: str) -> bool:
    return title in _KIND_OF_TITLE


def read_h5parm(path: Path, solset: str | None = None, names: Sequence[str] | None = None) -> list[Table]:
    """The named tables, or else those that `choose_tables` picks. Their values are read on demand."""
    solsets = contents(path)
    if solset is None and len(solsets) > 1:
        raise InputError(f"{path} has several solution sets: {', '.join(solsets)}. Choose one with the key `solset`.")
    solset = solset or next(iter(solsets))
    if solset not in solsets:
        raise InputError(f"{path} has no solution set {solset!r}. Set `solset` to one of: {', '.join(solsets)}.")
    titles = solsets[solset]
    listing = ", ".join(f"{name} ({title or 'no TITLE'})" for name, title in titles.items())
    automatic = names is None
    if names is None:
        names = [name for name, title in titles.items() if is_gain(title)]
        if not names:
            raise InputError(f"{path} has no table of gains in {solset}, only {listing}. Use another file or solset.")
        _warn_of_unknown_kinds(path, titles)
    for name in names:
        if name not in titles:
            raise InputError(f"{path} has no table {name!r} in {solset}. Choose `tables` from: {listing}.")
        if not is_gain(titles[name]):
            raise InputError(
                f"{path}: table {name} is of kind {titles[name]!r}, which is not a gain. "
                f"Choose `tables` of these kinds: {', '.join(KINDS[1:])}."
            )
        if names.count(name) > 1:
            raise InputError(f"{path}: table {name} is listed twice under `tables`. Keep one.")
    with _opened(path) as file:
        tables = [_table(path, file[solset][name], _KIND_OF_TITLE[titles[name]]) for name in names]
    return choose_tables(tables) if automatic else tables


def _warn_of_unknown_kinds(path: Path, titles: dict[str, str]) -> None:
    for name, title in titles.items():
        screen = _SCREEN.fullmatch(title)
        if not (is_gain(title) or title in _DIAGNOSTICS or (screen and screen[1] in titles.values())):
            reason = f"facetflow cannot apply its kind, {title!r}" if title else "it has no TITLE to give its kind"
            log.warn(f"{path}: table {name} is left out, as {reason}. If that is right, list the rest as `tables`.")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    with open_hdf5(path) as file:
        try:
            yield file
        except (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError, AttributeError) as error:
            raise InputError(f"{path} is not a valid H5parm ({error}). Copy or make the file again.") from None


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def _table(path: Path, group: h5py.Group, kind: str) -> Table:
    """Raises ValueError if the table contradicts itself."""
    location, values = group.name, group["val"]
    name = location.lstrip("/")
    axes = [axis.strip() for axis in _text(values.attrs.get("AXES", "")).split(",") if axis.strip()]
    if len(set(axes)) != values.ndim or len(axes) != values.ndim or not values.size or values.dtype.kind not in "fiu":
        raise ValueError(f"{name} has AXES {','.join(axes)!r} and {values.dtype} values of shape {values.shape}")
    if "weight" in group and group["weight"].shape != values.shape:
        raise ValueError(f"{name} has values of shape {values.shape} and weights of shape {group['weight'].shape}")
    if "weight" in group and _text(group["weight"].attrs.get("AXES", "")).replace(" ", "") not in ("", ",".join(axes)):
        raise ValueError(f"the values and the weights of {name} have different AXES")
    length = dict(zip(axes, values.shape))
    for axis, count in length.items():
        if count > 1 and axis not in _AXES:
            raise ValueError(f"{name} has the unknown axis {axis!r}")
        if count > 1 and (axis not in group or group[axis].shape != (count,)):
            raise ValueError(f"{name} has {count} values along {axis!r}, but no list of as many labels")
    labels = {axis: np.ravel(group[axis][...]) for axis in axes if axis in group and group[axis].size == length[axis]}
    words = {axis: tuple(map(_text, labels[axis])) for axis in ("ant", "dir", "pol") if axis in labels}
    order = {axis: np.argsort(labels[axis]) for axis in ("time", "freq") if axis in labels}
    grids = {axis: _axis(f"the {axis} axis of {name}", labels[axis][order[axis]]) for axis in order}
    feeds, entry_order = _polarisation(name, kind, words.get("pol", ("",)))
    history = parse_history(_text(values.attrs[key]) for key in sorted(values.attrs) if key.startswith("HISTORY"))
    if history.dp3_step is not None and feeds == "linear":  # DP3 writes XX and YY whatever the feeds are
        feeds = None

    def read(times: slice, frequencies: slice) -> np.ndarray:
        wanted = {axis: order[axis][cells] for axis, cells in (("time", times), ("freq", frequencies)) if axis in order}
        spans: dict[str, slice] = {axis: slice(cells.min(), cells.max() + 1) for axis, cells in wanted.items()}
        index = tuple(spans.get(axis, slice(None)) if axis in _AXES else 0 for axis in axes)
        with _opened(path) as file:
            block = np.asarray(file[location]["val"][index], float)
            if "weight" in file[location]:
                block[~(np.abs(file[location]["weight"][index]) > 0)] = np.nan
        present = [axis for axis in axes if axis in _AXES]
        present += [axis for axis in _AXES if axis not in present]
        block = block.reshape(block.shape + (1,) * (5 - block.ndim)).transpose([present.index(axis) for axis in _AXES])
        for axis, cells in (wanted | {"pol": entry_order}).items():
            if np.any(np.diff(cells) != 1):
                block = block.take(cells - cells.min(), _AXES.index(axis))
        return block

    directions = _directions(name, group.parent, words["dir"]) if length.get("dir", 1) > 1 else None
    layout = grids.get("time"), grids.get("freq"), words.get("ant"), directions, len(entry_order)
    return Table(path, name, kind, *layout, feeds, read, history=history)


def _axis(what: str, centres: np.ndarray) -> Axis:
    centres = centres.astype(float)
    if not np.isfinite(centres).all() or np.any(np.diff(centres) == 0):
        raise ValueError(f"{what} has repeated or invalid values")
    return Axis.from_centres(centres)


def _polarisation(name: str, kind: str, labels: tuple[str, ...]) -> tuple[str | None, np.ndarray]:
    """The feeds that the labels name, and where each entry of the matrix is. Unknown labels go by position."""
    allowed = (1, 2, 4) if kind in ("amplitude", "phase") else (1,) if kind in ROTATIONS else (1, 2)
    if len(labels) not in allowed:
        raise ValueError(f"{name} has {len(labels)} polarisations, which a {kind} table cannot have")
    labels = tuple(label.upper() for label in labels)
    for feeds, full in _LABELS.items():
        for usual in (full, full[::3], (full[0][0], full[3][0])):
            if sorted(labels) == sorted(usual):
                return feeds, np.array([labels.index(label) for label in usual])
    if len(labels) > 1 and set(labels) & {*_LABELS["linear"], *_LABELS["circular"], "I"}:
        raise ValueError(f"the polarisations of {name}, {', '.join(labels)}, make no Jones matrix")
    return None, np.arange(len(labels))


def _directions(name: str, solset: h5py.Group, names: tuple[str, ...]) -> Directions:
    rows = solset["source"][...] if "source" in solset else []
    known = {_text(row["name"]): row["dir"] for row in rows}
    known = {source.strip("[]"): radec for source, radec in known.items()} | known
    positions = [known.get(source, known.get(source.strip("[]"))) for source in names]
    if lost := [source for source, radec in zip(names, positions) if radec is None or not np.isfinite(radec).all()]:
        raise ValueError(f"its source table gives no position for the directions {', '.join(lost[:8])} of {name}")
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has several directions of one name")
    radec = np.array(positions, float).reshape(len(names), 2)
    if np.abs(radec[:, 1]).max() > np.pi / 2 + 1e-6 or np.abs(radec[:, 0]).max() > 4 * np.pi:
        raise ValueError("the positions in its source table are not in radians")
    return Directions(names, radec)
