"""killMS solutions: a numpy archive, read without unpickling anything."""

import math
import struct
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from facetflow.stages.core.formats.solutions.table import Axis, Directions, Table
from facetflow.stages.core.products.bulk import Stored
from facetflow.stages.core.runtime.errors import InputError

_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member; ends with the lengths of its name and extra field


def read_killms(path: Path) -> Table:
    """No gains are read yet, unless the archive is compressed."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _table(path, archive)
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError):
        raise InputError(f"{path} is truncated or damaged. Copy or make the file again.") from None
    except (ValueError, TypeError, IndexError, RuntimeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{path} is not a killMS solution file: {error}. Check the path.") from None


def _member(path: Path, archive: zipfile.ZipFile, key: str) -> np.ndarray | Stored | None:
    """An array of the archive, left on disk if it can be. None if it is absent or pickled."""
    if f"{key}.npy" not in archive.namelist():
        return None
    entry = archive.getinfo(f"{key}.npy")
    with archive.open(entry) as stream:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
        if dtype.hasobject:
            return None
        if stream.tell() + math.prod(shape) * dtype.itemsize > entry.file_size:
            raise EOFError
        if entry.compress_type != zipfile.ZIP_STORED or fortran_order or entry.file_size < 1 << 16:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)
        start = entry.header_offset + _LOCAL_HEADER.size + stream.tell()
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        start += sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
    return Stored(path, path.stat().st_ino, start, shape, dtype)


def _table(path: Path, archive: zipfile.ZipFile) -> Table:
    solutions, stations, domains, masked, beam_times = (
        _member(path, archive, key) for key in ("Sols", "StationNames", "FreqDomains", "MaskedSols", "BeamTimes")
    )
    if solutions is None or not {"t0", "t1", "G"} <= set(solutions.dtype.names or ()):
        raise ValueError("it has no array Sols with the fields t0, t1 and G")
    shape: tuple[int, ...] = solutions.shape + solutions.dtype["G"].shape
    if len(shape) not in (5, 6) or shape[-2:] != (2, 2) or not math.prod(shape):
        raise ValueError(f"its gains have the shape {shape}, not (time, frequency, antenna, direction, 2, 2)")
    channels, antennas, count = math.prod(shape[1:-4]), shape[-4], shape[-3]
    if stations is None or stations.shape != (antennas,):
        raise ValueError(f"it has gains for {antennas} antennas, but no plain list StationNames of that length")
    if masked is not None and masked.shape not in (shape, (), (0,)):
        raise ValueError(f"its gains have the shape {shape}, but MaskedSols has {masked.shape}")
    if domains is None and channels > 1:
        raise ValueError(f"it has gains at {channels} frequencies, but no FreqDomains")

    times = _time_axis(*(np.array(solutions[field], float) for field in ("t0", "t1")))
    frequencies, order = (None, np.zeros(1, int)) if domains is None else _frequency_axis(domains[...], channels)

    def read(time_cells: slice, frequency_cells: slice) -> np.ndarray:
        layout, wanted = (-1, channels, antennas, count, 4), order[frequency_cells]
        gains = solutions["G"][time_cells].reshape(layout).take(wanted, 1).astype(np.complex64, copy=False)
        if masked is not None and masked.shape == shape:
            gains[masked[time_cells].reshape(layout).take(wanted, 1) != 0] = np.nan
        return gains.transpose(3, 0, 1, 2, 4)

    names = tuple(_text(name) for name in stations[...].tolist())
    directions = _directions(path, archive, count) if count > 1 else None
    with_beam = beam_times is not None and math.prod(beam_times.shape) > 0
    return Table(path, "", "gain", times, frequencies, names, directions, 4, None, read, with_beam)


def _text(name: bytes | str) -> str:
    return (name.decode(errors="replace") if isinstance(name, bytes) else str(name)).strip()


def _time_axis(start: np.ndarray, end: np.ndarray) -> Axis:
    if not (np.all(end >= start) and np.all(np.diff(start) >= 0) and np.isfinite(end - start).all()):
        raise ValueError("its time slots are not in order")
    slack = np.median(end - start) / 2
    edges = (np.minimum(end[:-1], start[1:]) + start[1:]) / 2
    return Axis((start + end) / 2, edges, np.stack([start - slack, end + slack], 1))


def _frequency_axis(domains: np.ndarray, count: int) -> tuple[Axis, np.ndarray]:
    """The axis, and the file's index of each of its cells."""
    if domains.size != 2 * count or not np.isfinite(domains).all():
        raise ValueError(f"it has gains at {count} frequencies, but FreqDomains has the shape {domains.shape}")
    domains = np.sort(domains.reshape(count, 2).astype(float))
    order = np.argsort(domains.mean(1))
    domains = domains[order]
    centres, slack = domains.mean(1), np.maximum(np.diff(domains) / 2, 1e-4 * domains[:, :1])
    return Axis(centres, (centres[:-1] + centres[1:]) / 2, domains + slack * [-1, 1]), order


def _directions(path: Path, archive: zipfile.ZipFile, count: int) -> Directions:
    for key in ("SkyModel", "ClusterCat"):
        nodes = _member(path, archive, key)
        if nodes is not None and nodes.shape == (count,) and {"ra", "dec"} <= set(nodes.dtype.names or ()):
            rows = nodes[...]
            radec = np.stack([rows["ra"], rows["dec"]], 1).astype(float)
            names = tuple(map(_text, rows["Name"].tolist())) if "Name" in (rows.dtype.names or ()) else ()
            if len(set(names) - {""}) < count:
                names = tuple(f"direction_{index}" for index in range(count))
            if np.isfinite(radec).all():
                return Directions(names, radec)
    raise ValueError(f"it has gains for {count} directions, but no plain table ClusterCat of their positions")
