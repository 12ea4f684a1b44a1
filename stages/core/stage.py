"""A stage as an executable: its flags, its log, its errors and its record."""

import argparse
import atexit
import errno
import gc
import inspect
import json
import logging
import os
import resource
import shlex
import signal
import sys
import time
import typing
from collections.abc import Callable, Sequence
from dataclasses import Field, asdict, dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Annotated, Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import is_required, walk
from facetflow.stages.core.parsing.flags import Once
from facetflow.stages.core.parsing.quantities import parse_quantity
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError, InternalError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.runtime.lineage import Lineage
from facetflow.stages.core.runtime.machine import ONE_THREAD_EACH, memory_budget, peak_memory, usable_threads
from facetflow.stages.core.version import VERSION

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Limits:
    """What one stage may use. It never changes a result by more than rounding."""

    threads: int
    memory: int


@dataclass(frozen=True)
class Stage:
    """Turns a function into `facetflow-<name>`. Calling it, with or without arguments, is the executable's `main`.

    The function's parameters become flags:

    - `Annotated[T, "help"]`, with T one of Path, str, int, float, bool, a list of those or `T | None`;
    - one typed `Limits` adds `--threads` and `--memory`;
    - one named after a top-level key of `Options`, such as `image: ImageOptions`, is filled from the flags for
      `settings`, which lists dotted keys and whole sections. The workflow reruns the stage when just those change.
      A required key that is not listed is None.

    Heavy imports belong inside the function, so that `--help` is quick.
    """

    name: str
    run: Callable[..., None]
    settings: tuple[str, ...] = ()

    @property
    def executable(self) -> str:
        return f"facetflow-{self.name}"

    def declared(self) -> dict[str, Field[Any]]:
        """The options that shape this stage's output, by dotted key."""
        return _declared(self.settings)

    def flags(self, options: Options) -> list[str]:
        """The words that pass this stage its share of `options`. Defaults are left out."""
        words = []
        for key, entry in self.declared().items():
            value = reduce(getattr, key.split("."), options)
            if value != entry.default:
                plain = entry.metadata["kind"].dump(value)
                as_is = isinstance(plain, str) and not plain.startswith(("[", "{", '"'))
                words.append(f"{_flag(key)}={plain if as_is else json.dumps(plain)}")
        return words

    def parser(self) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(self.executable, description=inspect.getdoc(self.run), allow_abbrev=False)
        parser.register("action", None, Once)
        for name, parameter in inspect.signature(self.run).parameters.items():
            if typing.get_origin(parameter.annotation) is Annotated:
                _add_flag(parser, name, parameter)
            elif parameter.annotation is Limits:
                parser.add_argument("--threads", type=int, default=0, help="Threads (default: every allowed core).")
                parser.add_argument("--memory", type=_size, help="Memory to keep under, such as 8GB.")
        settings = parser.add_argument_group("settings", "Values are spelt as in a config, lists as in [0, 6, 12].")
        for key, entry in self.declared().items():
            default = "" if is_required(entry) else f" (default: {entry.metadata['kind'].dump(entry.default)})"
            about = (entry.metadata["help"] + default).replace("%", "%%")
            settings.add_argument(_flag(key), dest=f"set:{key}", metavar="X", required=is_required(entry), help=about)
        parser.add_argument("--record", type=Path, help="JSON file for the warnings, time and memory of this run.")
        parser.add_argument("--signature", help="The workflow's digest of this job's settings, kept in the record.")
        parser.add_argument("--version", action="version", version=f"facetflow {VERSION}")
        return parser

    def __call__(self, argv: Sequence[str] | None = None) -> int:
        words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
        given = vars(self.parser().parse_args(words))
        if argv is None:
            _prepare_process()
        vars(log.record).update(asdict(log.Record(self.name, shlex.join([self.executable, *words]))))
        return exit_status(self.executable, lambda: self._execute(given))

    def _execute(self, given: dict[str, Any]) -> None:
        start = time.perf_counter()
        lineage = None
        if given["signature"]:
            log.logger.info("%s %s at %s", log.STARTED, os.uname().nodename, time.strftime("%Y-%m-%d %H:%M:%S"))
        if given["record"] and given["signature"]:
            values = [given[name] for name in given.keys() - {"record"}]
            items = [item for value in values for item in (value if isinstance(value, list) else [value])]
            lineage = Lineage([item for item in items if isinstance(item, Path)], given["record"], given["signature"])
        self.run(**self._arguments(given))
        log.record.lineage = lineage.describe() if lineage else None
        usage = resource.getrusage(resource.RUSAGE_SELF)
        log.record.wall_s = round(time.perf_counter() - start, 3)
        log.record.cpu_s = round(usage.ru_utime + usage.ru_stime, 3)
        log.record.peak_memory_bytes = peak_memory()
        if given["record"]:
            write_text(given["record"], json.dumps(asdict(log.record), indent=1))
        if lineage:
            lineage.wait_for_clock()

    def _arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        values = {key: _setting(key, entry, given[f"set:{key}"]) for key, entry in self.declared().items()}
        log.record.settings = {key: entry.metadata["kind"].dump(values[key]) for key, entry in self.declared().items()}
        arguments = {}
        for name, parameter in inspect.signature(self.run).parameters.items():
            if typing.get_origin(parameter.annotation) is Annotated:
                arguments[name] = given[name]
            elif parameter.annotation is Limits:
                arguments[name] = Limits(usable_threads(given["threads"]), memory_budget(given["memory"]))
            elif name in values:
                arguments[name] = values[name]
            else:
                keys = walk(parameter.annotation, f"{name}.")
                arguments[name] = parameter.annotation(
                    **{entry.name: values.get(key) for key, entry in keys if key in values or is_required(entry)}
                )
        return arguments


def exit_status(program: str, action: Callable[[], object]) -> int:
    """Run `action`. A failure that we foresee is printed as one message, with no traceback."""
    try:
        action()
    except InputError as error:
        message = str(error)
    except InternalError as error:
        message = (
            f"{error}\nThis is a fault in facetflow {VERSION}, not in your input. Please report it, with this log."
        )
    except MemoryError:
        message = "out of memory. Lower resources.memory to what the machine really has, or make a smaller image."
    except OSError as error:
        remedy = " Free some space and run the same command again." if error.errno in _DISK_FULL else ""
        where = f"{error.filename}: " if error.filename else ""
        message = f"{where}{error.strerror or error}.{remedy}"
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    else:
        return 0
    print(f"{program}: error: {message}", file=sys.stderr)
    return 1


def _prepare_process() -> None:
    logging.basicConfig(format="%(message)s")
    log.logger.setLevel(logging.INFO)
    os.environ.update(ONE_THREAD_EACH)
    if not os.environ.get("HOME"):  # a cluster's job may have none, and casacore opens no table without it
        os.environ.pop("HOME", None)
        os.environ["HOME"] = os.path.expanduser("~").replace("~", "/")  # noqa: PTH111
    # A stage is short, and searching its imports for cycles, as they load and again at exit, is a good part of it.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, _unwind)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _unwind)


def _unwind(*_: object) -> None:
    """Unwinding removes partial files. A stop may arrive by several ways, and the later must not cut that short."""
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise KeyboardInterrupt


@cache  # the workflow asks whenever it looks at a job
def _declared(settings: tuple[str, ...]) -> dict[str, Field[Any]]:
    return {key: entry for key, entry in walk(Options) if {key, key.split(".")[0]} & set(settings)}


def _flag(key: str) -> str:
    return "--" + key.replace(".", "-").replace("_", "-")


def _size(text: str) -> int:
    return int(parse_quantity(text, "byte"))


class _Extend(argparse.Action):
    """A list's flag may be repeated. Its words replace the default, and then add to each other."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, [*(() if earlier is self.default else earlier), *values])


def _add_flag(parser: argparse.ArgumentParser, name: str, parameter: inspect.Parameter) -> None:
    kind, about = typing.get_args(parameter.annotation)
    required = parameter.default is inspect.Parameter.empty
    details: dict[str, Any] = {"help": about.replace("%", "%%"), "default": None if required else parameter.default}
    if type(None) in typing.get_args(kind):
        kind = typing.get_args(kind)[0]
    if kind is bool:
        details["action"] = "store_true"
    elif typing.get_origin(kind) in (list, Sequence):
        details |= {"type": typing.get_args(kind)[0], "nargs": "+" if required else "*", "required": required}
        details |= {"action": _Extend} if name in ("model", "sky") else {}  # a model may be a file for each band
    else:
        details |= {"type": kind, "required": required}
    parser.add_argument(_flag(name), **details)


def _setting(key: str, entry: Field[Any], text: str | None) -> Any:
    if text is None:
        return entry.default
    try:
        return entry.metadata["kind"].parse(_structured(text) if text.startswith(("[", "{", '"')) else text)
    except ValueError as error:
        raise InputError(f"{_flag(key)}: found {text!r}, but {error}.") from None


def _structured(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        import yaml

        try:
            return yaml.safe_load(text)
        except yaml.YAMLError:
            raise ValueError("its brackets or quotes do not match") from None
