"""The one reader and the one writer of every product. The HDF5 layout mirrors the dataclass's fields.

Arrays are datasets; numbers, text and tuples of text are attributes; a dataclass is a group; a sequence is a group
of members 0, 1, ...; a dict is a group of members by key; None is absent. A sequence may be written from a generator.
All goes through h5py's low-level calls, which are several times faster: a product may have thousands of groups.
"""

import errno
import functools
import json
import os
import re
import typing
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5o, h5p, h5s, h5t

from facetflow.stages.core.products.bulk import Pieces, Stored
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path
from facetflow.stages.core.version import VERSION

_SMALLEST_MAPPED = 1 << 12  # bytes
_TEXT = h5py.string_dtype()
_SCALAR = h5s.create(h5s.SCALAR)
_NUMBERS = {int: np.dtype(np.int64), float: np.dtype(np.float64)}
_PLAIN_DATASET = h5p.create(h5p.DATASET_CREATE)
_PLAIN_DATASET.set_obj_track_times(False)
_PLAIN_DATASET.set_fill_time(h5d.FILL_TIME_NEVER)


class Product:
    """Base of the frozen dataclasses that stages exchange. A new field needs a default, so that old files open."""

    KIND: ClassVar[str]
    FORMAT_VERSION: ClassVar[int] = 1

    def write(self, path: Path) -> None:
        """The file takes its name only when it is whole."""
        with atomic_path(path) as temporary:
            try:
                file = h5py.File(temporary, "w", locking=False, alignment_threshold=1024, alignment_interval=64)
                try:
                    _write_fields(file["/"].id, self)
                    file.attrs.update(
                        kind=self.KIND,
                        format_version=self.FORMAT_VERSION,
                        program_version=VERSION,
                        command=log.record.command.encode(errors="replace").decode(),
                        settings=json.dumps(log.record.settings),
                    )
                except BaseException:
                    with suppress(OSError, RuntimeError):
                        file.close()
                    raise
                file.close()
            except (OSError, RuntimeError) as error:
                if code := re.search(r"errno = (\d+)", str(error)):  # HDF5 buries the cause in its own text
                    raise OSError(int(code[1]), os.strerror(int(code[1])), str(path)) from None
                raise

    @classmethod
    def read(cls, path: Path, without: Collection[str] = ()) -> Self:
        """The sequences named in `without` are left empty, which saves much time if they have thousands of members."""
        with open_hdf5(path) as file:
            kind, version = file.attrs.get("kind"), file.attrs.get("format_version", 0)
            if kind != cls.KIND:
                found = f"a product of kind '{kind}'" if kind else "not a facetflow product"
                raise InputError(f"{path} is {found}, but one of kind '{cls.KIND}' is needed. Check the file names.")
            if not 1 <= version <= cls.FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and facetflow {VERSION} reads up to {cls.FORMAT_VERSION}. "
                    "Upgrade facetflow, or make the file again."
                )
            try:
                return _read_fields(file["/"].id, cls, (Path(path).resolve(), Path(path).stat().st_ino), without)
            except (KeyError, OSError, RuntimeError) as error:
                raise InputError(f"{path} is damaged ({error}). Delete it and run its stage again.") from None


def open_hdf5(path: Path) -> h5py.File:
    """Open any HDF5 file for reading, or say why not."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if error.errno == errno.ENOENT:
            raise InputError(f"{path} does not exist. Check the path.") from None
        reason = os.strerror(error.errno) if error.errno else "it is truncated, damaged or of another format"
        raise InputError(f"{path} cannot be read as HDF5: {reason}. Copy or make the file again.") from None


def _write_fields(group: h5g.GroupID, instance: Any) -> None:
    for entry in fields(instance):
        _write(group, entry.name.encode(), getattr(instance, entry.name))


def _write(group: h5g.GroupID, name: bytes, value: Any) -> None:
    if value is None:
        return
    if isinstance(value, str | int | float | np.generic):
        _write_attribute(group, name, value)
    elif isinstance(value, Pieces):
        dataset = h5py.Dataset(_new_dataset(group, name, value.shape, np.dtype(value.dtype)))
        for index, piece in value.pieces:
            dataset[index] = piece
    elif isinstance(value, np.ndarray | Stored):
        array = np.asarray(value, order="C")
        _new_dataset(group, name, array.shape, array.dtype).write(h5s.ALL, h5s.ALL, array, _stored_type(array.dtype))
    elif isinstance(value, tuple) and all(isinstance(item, str) for item in value):
        _write_attribute(group, name, json.dumps(value))
    elif is_dataclass(value):
        _write_fields(h5g.create(group, name), value)
    else:
        members = h5g.create(group, name)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _write(members, str(key).encode(), item)


def _new_dataset(group: h5g.GroupID, name: bytes, shape: tuple[int, ...], dtype: np.dtype) -> h5d.DatasetID:
    return h5d.create(group, name, _stored_type(dtype), h5s.create_simple(tuple(shape)), _PLAIN_DATASET)


def _write_attribute(group: h5g.GroupID, name: bytes, value: Any) -> None:
    array = np.asarray(str(value), _TEXT) if isinstance(value, str) else np.asarray(value)
    kind = _stored_type(array.dtype)
    h5a.create(group, name, kind, _SCALAR).write(array, None if isinstance(value, str) else kind)


@functools.cache
def _stored_type(dtype: np.dtype) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)


@functools.cache
def _field_types(cls: type) -> dict[str, Any]:
    return {name: hint for name, hint in typing.get_type_hints(cls).items() if typing.get_origin(hint) is not ClassVar}


def _read_fields(group: h5g.GroupID, cls: Any, source: tuple[Path, int], without: Collection[str] = ()) -> Any:
    values: dict[str, Any] = {}
    for name, hint in _field_types(cls).items():
        entry, key = cls.__dataclass_fields__[name], name.encode()
        if name in without:
            values[name] = []
        elif h5a.exists(group, key):
            values[name] = _read_attribute(h5a.open(group, key), hint)
        elif group.links.exists(key):
            values[name] = _read(h5o.open(group, key), hint, source)
        elif type(None) in typing.get_args(hint):
            values[name] = None
        elif entry.default is MISSING and entry.default_factory is MISSING:
            raise KeyError(f"{cls.__name__} lacks {name}")
    return cls(**values)


def _read_attribute(attribute: h5a.AttrID, hint: Any) -> Any:
    if attribute.get_space().get_simple_extent_npoints() != 1:
        raise KeyError(f"{attribute.name.decode()} is not a single value")
    if hint in _NUMBERS:
        attribute.read(array := np.empty((), _NUMBERS[hint]), _stored_type(array.dtype))
        return array.item()
    attribute.read(array := np.empty((), attribute.dtype))
    if not isinstance(value := array.item(), bytes):
        return value
    text = value.decode(errors="surrogateescape")
    return tuple(json.loads(text)) if typing.get_origin(hint) in (tuple, Sequence) else text


def _read(node: Any, hint: Any, source: tuple[Path, int]) -> Any:
    choices = typing.get_args(hint)
    if isinstance(node, h5d.DatasetID):
        shape, dtype = node.shape, node.dtype
        if Stored in choices and (offset := node.get_offset()) and node.get_storage_size() >= _SMALLEST_MAPPED:
            return Stored(*source, offset, shape, dtype)
        node.read(h5s.ALL, h5s.ALL, array := np.empty(shape, dtype))
        return array
    if type(None) in choices:
        return _read(node, choices[0], source)
    if typing.get_origin(hint) is dict:
        return {key.decode(): _read(h5o.open(node, key), choices[1], source) for key in node}
    if is_dataclass(hint):
        return _read_fields(node, hint, source)
    return [_read(h5o.open(node, b"%d" % index), choices[0], source) for index in range(len(node))]
