"""Loads what stages share, and forks for each client. It runs no stage itself, so every fork starts clean."""

import ctypes
import gc
import marshal
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module

from facetflow.workflow.executables import IMAGING_STAGES, stage
from facetflow.workflow.running.forking.client import is_own_user

_FOR_ALL = ("numpy", "numpy.ma", "numpy.random", "h5py", "concurrent.futures.thread")
# Whole packages that many jobs need. They are only loaded here, never used. Those that need casacore are left out.
_FOR_MANY = ("core.products", "core.gridding", "grid_facets", "normalize", "deconvolve")
_FOR_CYCLES = ("numpy.fft", "numpy.polynomial.polynomial")
_SIGNALS = (signal.SIGCHLD, signal.SIGTERM)
_PR_SET_PDEATHSIG = 1

Request = tuple[tuple[str, ...], str, dict[str, str], list[int]]  # words, folder, environment, standard streams


def serve(listener: socket.socket, modules: list[str]) -> Request | None:
    """Returns in each fork, with its client's request, and with None once the run has ended."""
    signalled, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno())
    for number in _SIGNALS:
        signal.signal(number, lambda *_: None)
    forks: dict[int, socket.socket] = {}  # the clients' connections, by process id
    loading, is_loaded = _load_modules(modules), False
    while True:
        ready = select.select([sys.stdin, signalled, listener, *forks.values()], [], [], None if is_loaded else 0)[0]
        if sys.stdin in ready or (signalled in ready and signal.SIGTERM in signalled.recv(4096)):
            _stop_all(forks)
            return None
        for pid in [pid for pid, connection in forks.items() if connection in ready]:  # its client has ended
            os.kill(pid, signal.SIGTERM)
            forks.pop(pid).close()
        _report_ended(forks)
        if not ready:
            is_loaded = not next(loading, "")
        elif listener in ready:
            connection = listener.accept()[0]
            if not (request := _receive(connection)):
                connection.close()
            elif pid := _fork():
                forks[pid] = connection
                for stream in request[3]:
                    os.close(stream)
            else:
                for other in (listener, signalled, wakeup, connection, *forks.values()):
                    other.close()
                return request


def _load_modules(first: list[str]) -> Iterator[str]:
    """One at a time, so that no job waits for what it does not need."""
    names = [*first, *(f"facetflow.stages.{package}" for package in _FOR_MANY), *_FOR_CYCLES]
    while names:
        name = names.pop(0)
        with suppress(Exception):  # the stage that needs it will say what is wrong
            folders = getattr(import_module(name), "__path__", [])
            if name.startswith("facetflow."):
                names[:0] = [module.name for module in pkgutil.iter_modules(folders, f"{name}.")]
        yield name


def _receive(connection: socket.socket) -> Request | None:
    if not is_own_user(connection):
        return None
    with suppress(OSError, EOFError), connection.makefile("rb") as file:  # the client may be killed meanwhile
        length, streams, _, _ = socket.recv_fds(connection, 4, 3)
        words, folder, environment = marshal.loads(file.read(int.from_bytes(length, sys.byteorder)))
        return words, folder, environment, streams
    return None


def _fork() -> int:
    """The fork has the signals of a new process, and is stopped if this one is killed."""
    gc.freeze()  # or the fork's collections would copy every page
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    server = os.getpid()
    if not (pid := os.fork()):
        signal.set_wakeup_fd(-1)
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGTERM))
        if os.getppid() != server:
            os._exit(1)
        gc.enable()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    return pid


def _report_ended(forks: dict[int, socket.socket]) -> None:
    with suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if connection := forks.pop(ended[0], None):
                status = os.waitstatus_to_exitcode(ended[1])
                with connection, suppress(OSError):
                    connection.send(bytes([status if status >= 0 else 128 - status]))  # as a shell tells of a signal


def _stop_all(forks: dict[int, socket.socket]) -> None:
    for pid in forks:
        os.kill(pid, signal.SIGTERM)
    with suppress(ChildProcessError):
        while True:
            os.wait()


def _become(words: tuple[str, ...], folder: str, environment: dict[str, str], streams: list[int]) -> int:
    """Do what the client's command would have done."""
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if (name := words[0].removeprefix("facetflow-")) in IMAGING_STAGES:
        sys.argv = list(words)
        return stage(name)()
    if words[:3] != (sys.executable, "-P", "-m"):
        os.execvp(words[0], words)
    sys.argv = list(words[3:])
    runpy.run_module(words[3], run_name="__main__")
    return 0


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run decides what Ctrl-C ends
    gc.disable()
    for name in _FOR_ALL:
        import_module(name)
    if request := serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:]):
        return _become(*request)
    os._exit(0)


if __name__ == "__main__":
    sys.exit(main())
