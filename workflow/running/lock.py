"""One run at a time in an output folder. The kernel holds the lock, so it ends with its owner however that dies."""

import errno
import fcntl
import os
import socket

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.planning.layout import Layout


def hold_lock(files: Layout) -> None:
    """Lock the work folder for as long as this process lives."""
    files.root.resolve().mkdir(parents=True, exist_ok=True)  # the root may be a link
    files.work.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(files.work / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EAGAIN):
            log.logger.warning(
                "warning: %s cannot be locked (%s). Start one run at a time.", files.work, error.strerror
            )
            return
        owner = os.read(descriptor, 200).decode(errors="replace").strip()
        os.close(descriptor)
        raise InputError(
            f"{files.root.resolve()} is in use by another run ({owner}). Wait, stop it, or choose another output."
        ) from None
    os.ftruncate(descriptor, 0)
    os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}\n".encode())
