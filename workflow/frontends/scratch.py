"""Runs of the workflow for a front end, in a folder that lasts only until their results are delivered."""

import ctypes
import errno
import fcntl
import gc
import hashlib
import logging
import multiprocessing
import os
import re
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.runtime.lineage import RECORD_SUFFIX
from facetflow.stages.restore.public import COMMAND_VARIABLE
from facetflow.workflow import cli
from facetflow.workflow.running.claims import release_claims

_SET_PARENT_DEATH_SIGNAL = 1  # of Linux's prctl


@dataclass(frozen=True)
class Scratch:
    folder: Path  # absolute
    command: str  # as the user typed it, for the headers

    @property
    def results(self) -> Path:
        return self.folder / "results"

    def run(self, action: str, config: str, *words: str, expected: str = "") -> None:
        """`facetflow run` or `facetflow predict` on the text of a config, into `results`.

        The working directory is the scratch folder, which so takes Snakemake's own files too: all paths must be
        absolute. Warnings that match the pattern `expected` are not shown.
        """
        path = self.folder / f"{action}.yaml"
        write_text(path, config)
        gc.disable()  # collecting during so many imports only wastes time
        import_module("snakemake.cli")  # once, for all the runs of a command
        gc.enable()
        arguments = [action, path.name, "--set=output=results", *words]
        # A run takes over the signals and the event loop, so each has a process of its own.
        process = multiprocessing.get_context("fork").Process(target=self._serve, args=(arguments, expected))
        process.start()
        try:
            process.join()
        except KeyboardInterrupt:
            process.terminate()
            process.join()
            raise
        if process.exitcode in (128 + signal.SIGINT, 128 + signal.SIGTERM):
            raise KeyboardInterrupt
        if process.exitcode:
            raise InputError(f"`facetflow {action}` failed, for the reason above. The same command carries on.")

    def _serve(self, arguments: Sequence[str], expected: str) -> None:
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGTERM))
        os.chdir(self.folder)
        os.environ[COMMAND_VARIABLE] = self.command

        def without_expected(record: logging.LogRecord) -> bool:
            record.msg, record.args = re.sub(rf"(?m)^warning: .*(?:{expected}).*\n?", "", record.getMessage()), ()
            return bool(record.msg)

        log.logger.handlers.clear()
        if expected:
            log.logger.addFilter(without_expected)
        status = cli.main(arguments)
        release_claims()  # a forked process ends without its exit handlers
        sys.exit(status)


@contextmanager
def scratch_folder(parent: Path, command: str, identity: Sequence[object]) -> Iterator[Scratch]:
    """A locked folder in `parent`, the same for the same `identity`. It stays only if it holds unfinished work."""
    digest = hashlib.sha256(os.fsencode("\0".join(map(str, identity)))).hexdigest()[:12]
    folder = parent.absolute() / f"facetflow-scratch-{digest}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # where there are no file locks, each run's own claim still keeps out a second
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise InputError(f"{folder} is in use by another command with the same output. Wait for it.") from None
        try:
            yield Scratch(folder, command)
        except InputError:
            if not any(folder.rglob(f"*{RECORD_SUFFIX}")):
                lock.close()  # a network file system keeps a folder that holds an open file
                shutil.rmtree(folder, ignore_errors=True)
            raise
    shutil.rmtree(folder, ignore_errors=True)
