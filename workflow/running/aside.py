"""Work done in a process of its own."""

import multiprocessing
import signal
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Generic, TypeVar

from facetflow.stages.core.runtime.errors import InputError, InternalError

Result = TypeVar("Result")


class Aside(Generic[Result]):
    """Starts `work` at once. The libraries that it loads, and any crash inside them, stay out of this process."""

    def __init__(self, work: Callable[[], Result], doing: str) -> None:
        context = multiprocessing.get_context("fork")
        self._doing = doing
        self._receiver, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=self._serve, args=(work, sender), daemon=True)
        self._process.start()
        sender.close()

    def result(self) -> Result:
        try:
            value, error = self._receiver.recv()
        except EOFError:
            raise InputError(f"{self._doing} ended in a crash. One of the files is probably damaged.") from None
        finally:
            self._receiver.close()
        self._process.kill()
        self._process.join()
        if error:
            raise error
        return value

    def _serve(self, work: Callable[[], Result], sender: Connection) -> None:
        self._receiver.close()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        outcome: tuple[Any, Exception | None]
        try:
            outcome = work(), None
        except (InputError, InternalError, OSError, MemoryError) as error:
            outcome = None, error
        except Exception:
            outcome = None, RuntimeError(f"{self._doing} failed:\n{traceback.format_exc()}")
        with suppress(BrokenPipeError):  # the run was killed meanwhile
            sender.send(outcome)
