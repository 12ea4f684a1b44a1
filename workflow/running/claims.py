"""Who is at work in an output folder, known with no file locks, which shared file systems often lack.

A run, and each of its jobs on a cluster, keeps a file in `work/running`: its claim. It touches that regularly.
On the owner's machine, a claim is alive while its process is. From elsewhere, it is alive while its time changes.
A process whose claim has been removed stops at once, so one that was wrongly taken for dead does no harm on waking.
"""

import atexit
import errno
import json
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.runtime.lineage import read_record
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.running.processes import stop_descendants

BEAT = 2.0  # seconds between touches
_OWN_NAME = os.urandom(8).hex()

_held: set[Path] = set()
_needed: set[Path] = set()  # others' claims, without which this process must not go on
_guard = threading.Lock()


def own_claim(files: Layout, kind: str) -> Path:
    """`kind` is "run" or "job"."""
    return files.work / "running" / f"{kind}-{_OWN_NAME}"


def others_claims(files: Layout, kind: str) -> list[Path]:
    own = own_claim(files, kind)
    return sorted(set(own.parent.glob(f"{kind}-*")) - {own})


def make_claim(path: Path, needs: Path | None = None, **facts: Any) -> None:
    """Keep it alive until it is released or this process ends. If it or `needs` is removed, the process is ended."""
    path.parent.mkdir(parents=True, exist_ok=True)
    owner = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid(), "start": _start_of(os.getpid())}
    write_text(path, json.dumps(owner | {"folder": path.parent.stat().st_ino} | facts))
    with _guard:
        _held.add(path.absolute())
        _needed.update([needs.absolute()] if needs else [])
        if not any(thread.name == __name__ for thread in threading.enumerate()):
            threading.Thread(target=_keep_alive, name=__name__, daemon=True).start()
            atexit.register(release_claims)


def release_claims() -> None:
    with _guard:
        _needed.clear()
        while _held:
            with suppress(OSError):
                _held.pop().unlink()


def touched_at(path: Path) -> float | None:
    """None if it is gone. Opening it makes a network file system ask its server, and not its cache."""
    try:
        with path.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return None
        raise


def owner_lives(path: Path) -> bool | None:
    """None if that cannot be seen from this machine."""
    owner = read_record(path)
    if owner.get("machine") != _machine():
        return None
    if owner["folder"] != path.parent.stat().st_ino:  # a copy of its folder
        return False
    try:
        os.kill(owner["pid"], 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # another user's, which may be hidden from us
        return None
    return _start_of(owner["pid"]) == owner["start"]


def _machine() -> str:
    """What process ids are unique within."""
    names = [socket.gethostname()]
    with suppress(OSError):
        names.append(str(Path("/proc/self/ns/pid").readlink()))
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
    return " ".join(names)


def _start_of(pid: int) -> str | None:
    """It tells a process from a later one with the same id. None for one that has ended."""
    with suppress(OSError):
        state, *rest = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return None if state == "Z" else rest[18]
    return None


def _keep_alive() -> None:
    while True:
        time.sleep(BEAT)
        with _guard:
            lost = [path for path in [*_needed, *_held] if not _is_there(path, touch=path in _held)]
        if lost:
            break
    with suppress(OSError):
        print(
            f"facetflow: error: {lost[0]} is gone, so the run has ended, or its folder was deleted or taken over by "
            "another run. Stopping here.",
            file=sys.stderr,
            flush=True,
        )
    stop_descendants()
    release_claims()
    os._exit(1)  # nothing more may be written or tidied in the folder


def _is_there(path: Path, touch: bool) -> bool:
    with suppress(OSError):  # a passing fault of the file system is no reason to stop
        if touched_at(path) is None:
            return False
        if touch:
            os.utime(path)
    return True
