"""Measurement Sets on a file system that has no locks, such as Lustre mounted without `flock`.

There casacore cannot even read a table. Its own switch, table.nolocking, also ignores table.lock, where it keeps the
counts of rows and columns: rows go missing, and other programs are left with wrong counts. So instead Linux is asked to
tell this process that every lock is granted, by a seccomp filter. casacore then works as usual.
"""

import ctypes
import errno
import fcntl
import os
import struct
import tempfile
from collections.abc import Sequence
from pathlib import Path

from facetflow.stages.core.runtime.errors import InputError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524)  # the last is the kernel's own ENOTSUPP
# The kernel's code for each processor, and its numbers for the system calls fcntl, flock and seccomp.
_CALLS = {"x86_64": (0xC000003E, 72, 73, 317), "aarch64": (0xC00000B7, 25, 32, 277)}
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06  # instructions of a filter
_CALL, _PROCESSOR, _SECOND_ARGUMENT = 0, 4, 24  # offsets of what it may load
_ALLOW, _ANSWER = 0x7FFF0000, 0x00050000
_NO_NEW_PRIVILEGES, _SET_FILTER, _ALL_THREADS = 38, 1, 1


def do_without_locks_if_refused(table: Path) -> None:
    """Before a table is opened or made. Any other fault of its folder is left to the caller."""
    probe = table / "table.dat"  # not table.lock, since closing a file gives up this process's locks on it
    try:
        with probe.open("rb") if table.exists() else tempfile.TemporaryFile(dir=table.parent) as opened:
            fcntl.lockf(opened, fcntl.LOCK_UN)
    except OSError as error:
        if error.errno in _NO_LOCKS and not answer_lock_calls(0) and error.errno != errno.ENOLCK:
            raise InputError(
                f"{table} is on a file system without locks ({error.strerror}), which casacore needs. "
                "Use another file system, or have this one mounted with `flock`."
            ) from None


def answer_lock_calls(error: int, commands: Sequence[int] = (fcntl.F_SETLK, fcntl.F_SETLKW)) -> bool:
    """From now on flock, and fcntl with these commands, do nothing and give this errno. False if Linux refuses."""
    if os.uname().machine not in _CALLS:
        return False
    processor, fcntl_call, flock_call, seccomp_call = _CALLS[os.uname().machine]
    count = len(commands)
    program = [  # the two middle numbers are how many lines to skip if equal, and if not
        (_LOAD, 0, 0, _PROCESSOR),
        (_JUMP_IF_EQUAL, 0, count + 4, processor),
        (_LOAD, 0, 0, _CALL),
        (_JUMP_IF_EQUAL, count + 3, 0, flock_call),
        (_JUMP_IF_EQUAL, 0, count + 1, fcntl_call),
        (_LOAD, 0, 0, _SECOND_ARGUMENT),
        *((_JUMP_IF_EQUAL, count - index, 0, command) for index, command in enumerate(commands)),
        (_RETURN, 0, 0, _ALLOW),
        (_RETURN, 0, 0, _ANSWER | error),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    libc = ctypes.CDLL(None)
    libc.prctl(*map(ctypes.c_long, (_NO_NEW_PRIVILEGES, 1, 0, 0, 0)))
    return not libc.syscall(*map(ctypes.c_long, (seccomp_call, _SET_FILTER, _ALL_THREADS)), header)
