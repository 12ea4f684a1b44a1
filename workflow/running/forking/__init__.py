"""Stages as forks of one process that has loaded their libraries, which takes longer than many a stage's work.

A job's command is still that of the executable, with `client.py` in front. The client hands its words, folder,
environment and standard streams to `server.py`, and ends with the status of the fork. Either one's end stops the fork.
"""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from facetflow.stages.core.runtime.machine import ONE_THREAD_EACH


@contextmanager
def stage_server(modules: Sequence[str] = ()) -> Iterator[list[str]]:
    """The words to put before a stage's command; none where the system has no such sockets.

    `modules` are loaded first, as this run's early jobs need them.
    """
    name = f"facetflow-{os.urandom(16).hex()}"
    server = None
    # A socket in Linux's abstract namespace leaves no file behind. Clients queue at it while the server loads.
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"\0{name}")
        listener.listen(socket.SOMAXCONN)
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__name__}.server", str(listener.fileno()), *modules],
            stdin=subprocess.PIPE,  # its end tells the server of this process's
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            env=os.environ | ONE_THREAD_EACH,
        )
    if server is None:
        yield []
        return
    with server:
        try:
            yield [sys.executable, "-I", "-S", str(Path(__file__).with_name("client.py")), name]
        finally:
            server.terminate()
