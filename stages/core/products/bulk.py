"""Arrays too large to hold: read from disk on demand, or written piece by piece."""

import ctypes
import math
import mmap
import os
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.runtime.errors import InputError

_LIBC = ctypes.CDLL(None, use_errno=True)
_LIBC.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_LIBC.mmap.restype = ctypes.c_ssize_t
_LIBC.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


@dataclass(frozen=True)
class Stored:
    """A contiguous dataset of a product. Indexing maps it read-only; the mapping ends with the last view of it."""

    path: Path
    inode: int
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        with self.path.open("rb") as file:
            if os.fstat(file.fileno()).st_ino != self.inode:
                raise InputError(f"{self.path} was replaced while it was being read. Run this stage again.")
            mapped = np.asarray(_Mapping(file.fileno(), self)).view(self.dtype).reshape(self.shape)
        return np.array(mapped, dtype, copy=copy or None)

    def prefetch(self) -> None:
        """Ask the kernel to start reading, so that the disk works while the cores do."""
        if hasattr(os, "posix_fadvise"):
            with self.path.open("rb") as file:
                length = math.prod(self.shape) * self.dtype.itemsize
                os.posix_fadvise(file.fileno(), self.offset, length, os.POSIX_FADV_WILLNEED)


class _Mapping:
    """Python's own mmap keeps a file open for each mapping, and a run with many sets would reach the limit."""

    def __init__(self, descriptor: int, array: Stored) -> None:
        skipped = array.offset % mmap.ALLOCATIONGRANULARITY
        length = skipped + math.prod(array.shape) * array.dtype.itemsize
        address = _LIBC.mmap(None, length, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, array.offset - skipped)
        if address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), str(array.path))
        weakref.finalize(self, _LIBC.munmap, address, length).atexit = False
        read_only = (address + skipped, True)
        self.__array_interface__ = {"version": 3, "data": read_only, "shape": (length - skipped,), "typestr": "|u1"}


@dataclass(frozen=True)
class Pieces:
    """An array that is made while it is written, as (index, values) pairs. Every element must be covered."""

    shape: tuple[int, ...]
    dtype: Any
    pieces: Iterable[tuple[Any, np.ndarray]]

    def __getitem__(self, index: Any) -> np.ndarray:
        raise TypeError("an array in pieces can only be written")


# A field of this type is read lazily. Use `values[...]` for all of it, or any other numpy index for a part.
Bulk = np.ndarray | Stored | Pieces
