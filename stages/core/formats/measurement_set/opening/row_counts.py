"""Recovers the rows of a table that was copied without its table.lock.

casacore keeps a table's current number of rows in table.lock, and rewrites the one in table.dat only when the columns
change. Without the first it trusts the second, and hides the later rows. The index of a StandardStMan still lists them.
"""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_BARE_LOCK_BYTES = 260  # of a table.lock that casacore has made anew, and that holds no count
_TABLE_START = b"\0\0\0\x05Table\0\0\0\x02"  # from byte 8 of table.dat; its count follows, in 4 big-endian bytes
_COUNT = slice(8 + len(_TABLE_START), 12 + len(_TABLE_START))
_HEADER_BYTES = 512  # of a StandardStMan's file, before its buckets
_LINK_BYTES = 8  # at the start of an index bucket; the last 4 give the next one


def hidden_row_count(table: Path) -> int | None:
    """The true number of rows, if casacore would see fewer. None too if the files do not agree on one."""
    try:
        if (table / "table.lock").exists() and (table / "table.lock").stat().st_size > _BARE_LOCK_BYTES:
            return None
        with (table / "table.dat").open("rb") as file:
            start = file.read(_COUNT.stop)
        files = [path for path in table.glob("table.f*") if path.suffix[2:].isdecimal()]
        counts = {count for path in files if (count := _indexed_rows(path)) is not None}
    except (OSError, ValueError, struct.error):
        return None
    if start[8 : _COUNT.start] != _TABLE_START or len(counts) != 1:
        return None
    count = counts.pop()
    return count if int.from_bytes(start[_COUNT]) < count < 2**32 else None


@contextmanager
def with_row_count(table: Path, rows: int) -> Iterator[Path]:
    """A temporary table to be read only: links to the files of this one, and a table.dat with that count."""
    with tempfile.TemporaryDirectory(prefix="facetflow-") as folder:
        for path in table.iterdir():
            if path.name not in ("table.dat", "table.lock"):
                Path(folder, path.name).symlink_to(path.absolute())
        description = bytearray((table / "table.dat").read_bytes())
        description[_COUNT] = rows.to_bytes(4)
        Path(folder, "table.dat").write_bytes(description)
        yield Path(folder)


def _indexed_rows(path: Path) -> int | None:
    """None unless this is the file of a little-endian StandardStMan."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header[8:30] != b"\x0d\0\0\0StandardStMan\x03\0\0\0\0":
            return None
        bucket_bytes, *_, buckets, bucket, offset, _, length = struct.unpack_from("<10i", header, 30)
        index = b""
        for _ in range(min(buckets, path.stat().st_size // max(bucket_bytes, 1))):
            file.seek(_HEADER_BYTES + bucket * bucket_bytes)
            contents = file.read(bucket_bytes)
            index += contents[offset or _LINK_BYTES :]
            bucket = int.from_bytes(contents[4:_LINK_BYTES], signed=True)
    if index[8:24] != b"\x08\0\0\0SSMIndex\x01\0\0\0":
        raise ValueError("an index of another version")
    # Its first Block holds a version, a length, and the last row of each bucket.
    block = index.index(b"\x05\0\0\0Block", 0, length) + 9
    (used,) = struct.unpack_from("<I", index, block + 4)
    return struct.unpack_from("<I", index, block + 4 + 4 * used)[0] + 1 if used else 0
