"""Pickles of plain containers, numbers and numeric arrays.

A pickle is a program for a stack machine, and Python's own loader calls whatever function it names. So it is not used:
this machine knows only the instructions that build data, and it imports nothing. For the few names by which arrays and
ordered containers are stored it has stand-ins, which check their arguments.
"""

import io
import math
import pickle
import pickletools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.parsing.text import shown
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import atomic_path

LARGEST_PICKLE = 2 << 30  # bytes
MOST_INSTRUCTIONS = 100_000_000  # a component of a model takes about 25
DEEPEST_NESTING = 20
_LONGEST_KEY = 8  # members of a tuple

_INTEGERS = {"INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "LONG4"}
# Python 2's strings come as Latin-1 text, whether they hold words or an array's bytes.
_LITERALS = {
    *("FLOAT", "BINFLOAT", "STRING", "BINSTRING", "SHORT_BINSTRING", "UNICODE", "BINUNICODE", "SHORT_BINUNICODE"),
    *("BINUNICODE8", "BINBYTES", "SHORT_BINBYTES", "BINBYTES8", "BYTEARRAY8", "NONE"),
}
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_NUMERIC = re.compile(r"b1|[iu][1248]|f[248]|c8|c16")
_SCALARS = (str, int, float, bytes, type(None))


class _Refused(Exception):
    pass


@dataclass(slots=True, eq=False)
class Array:
    """An array as the pickle gives it: made empty, and filled by a later instruction."""

    values: np.ndarray | None = None


@dataclass(slots=True, eq=False)
class _Type:
    dtype: np.dtype


def read_plain_pickle(path: Path) -> Any:
    """Dicts, lists, tuples, text, numbers and `Array`s. Keys that Python 2 wrote as bytes are text."""
    with path.open("rb") as file:
        data = file.read(LARGEST_PICKLE + 1) if path.stat().st_size <= LARGEST_PICKLE else None
    try:
        if data is None or len(data) > LARGEST_PICKLE:
            raise _Refused(f"is over {LARGEST_PICKLE >> 30} GiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd escapes in damaged text
            value = _Machine(len(data)).run(io.BytesIO(data))
        _require_shallow(value)
    except _Refused as error:
        raise InputError(f"{path} {error}, so it is refused. Give that run's FITS model instead.") from None
    except (ValueError, TypeError, LookupError, OverflowError):
        raise InputError(f"{path} is a truncated or damaged pickle. Copy or make it again.") from None
    return value


class _Machine:
    """Misuse of an instruction raises one of Python's own errors, such as IndexError for an empty stack."""

    def __init__(self, size: int) -> None:
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}
        self._copyable = 4 * size  # a pickle can use one string many times over, so what we copy is counted
        self._stand_ins: dict[str, Callable[..., Any]] = {
            "numpy.dtype": _dtype,
            "numpy.ndarray": _empty_array,
            "numpy.float64": lambda value: _of(float, value),
            "_codecs.encode": self._encoded,
            "__builtin__.bytes": lambda: b"",
            "collections.OrderedDict": self._ordered_dict,
            "collections.deque": self._deque,
        }
        for core in "numpy.core", "numpy._core":
            self._stand_ins[f"{core}.multiarray._reconstruct"] = _empty_array
            self._stand_ins[f"{core}.multiarray.scalar"] = lambda kind, raw: self._array(raw, kind, (), "C").item()
            self._stand_ins[f"{core}.numeric._frombuffer"] = lambda *parts: Array(self._array(*parts))

    def run(self, stream: io.BytesIO) -> Any:
        stack, memo = self._stack, self._memo
        for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
            name: str = opcode.name
            if count > MOST_INSTRUCTIONS:
                raise _Refused(f"has over {MOST_INSTRUCTIONS:,} instructions")
            if name == "MEMOIZE":
                memo[len(memo)] = stack[-1]
            elif name in ("BINGET", "LONG_BINGET", "GET"):
                stack.append(memo[_integer(argument)])
            elif name in ("BINPUT", "LONG_BINPUT", "PUT"):
                memo[_integer(argument)] = stack[-1]
            elif name in _INTEGERS:
                stack.append(_integer(argument))
            elif name in _LITERALS:
                stack.append(argument)
            elif name in _TUPLES:
                stack.append(tuple(self._last(_TUPLES[name])))
            else:
                self._execute(name, argument)
        (value,) = stack
        return value

    def _execute(self, name: str, argument: Any) -> None:
        stack = self._stack
        match name:
            case "MARK":
                self._marks.append(len(stack))
            case "NEWTRUE" | "NEWFALSE":
                stack.append(name == "NEWTRUE")
            case "TUPLE":
                stack.append(tuple(self._marked()))
            case "EMPTY_LIST" | "LIST":
                stack.append(self._marked() if name == "LIST" else [])
            case "EMPTY_DICT" | "DICT":
                stack.append(_filled({}, self._marked()) if name == "DICT" else {})
            case "APPEND" | "APPENDS":
                members = self._last(1) if name == "APPEND" else self._marked()
                _of(list, stack[-1]).extend(members)
            case "SETITEM" | "SETITEMS":
                members = self._last(2) if name == "SETITEM" else self._marked()
                _filled(_of(dict, stack[-1]), members)
            case "GLOBAL":
                stack.append(self._stand_in(argument.replace(" ", ".")))
            case "STACK_GLOBAL":
                stack.append(self._stand_in(".".join(self._last(2))))
            case "REDUCE":
                stand_in, arguments = self._last(2)
                stack.append(stand_in(*_of(tuple, arguments)[:5]))  # nothing else on the stack can be called
            case "BUILD":
                self._build(stack[-2], _of(tuple, stack.pop()))
            case "PROTO" | "FRAME" | "STOP":
                pass
            case _:
                raise _Refused(f"has the instruction {name}, which builds more than plain data")

    def _last(self, count: int) -> list[Any]:
        if not 0 <= count <= len(self._stack):
            raise IndexError
        start = len(self._stack) - count
        taken = self._stack[start:]
        del self._stack[start:]
        return taken

    def _marked(self) -> list[Any]:
        return self._last(len(self._stack) - self._marks.pop())

    def _stand_in(self, name: str) -> Callable[..., Any]:
        if name not in self._stand_ins:
            raise _Refused(f"names {shown(name)}, but may hold only plain containers, numbers and numeric arrays")
        return self._stand_ins[name]

    def _build(self, target: Any, state: tuple[Any, ...]) -> None:
        if isinstance(target, _Type):
            target.dtype = target.dtype.newbyteorder(">" if state[1] == ">" else "<")
        else:
            _, shape, kind, by_columns, raw = state
            _of(Array, target).values = self._array(raw, kind, shape, "F" if by_columns else "C")

    def _array(self, raw: Any, kind: Any, shape: Any, order: Any) -> np.ndarray:
        raw, dtype = self._encoded(raw) if isinstance(raw, str) else raw, _of(_Type, kind).dtype
        if len(_of(tuple, shape)) > 8 or math.prod(_of(int, side) for side in shape) * dtype.itemsize != len(raw):
            raise ValueError
        return np.frombuffer(raw, dtype).reshape(shape, order="F" if order == "F" else "C")

    def _encoded(self, text: Any, encoding: Any = "latin1") -> bytes:
        if encoding != "latin1":
            raise ValueError
        return self._counted(_of(str, text)).encode("latin1")

    def _ordered_dict(self, pairs: Any = ()) -> dict[Any, Any]:
        return _filled({}, [member for key, value in self._counted(pairs) for member in (key, value)])

    def _deque(self, members: Any = (), longest: Any = None) -> list[Any]:
        return list(self._counted(members))

    def _counted(self, copied: Any) -> Any:
        self._copyable -= len(copied)
        if self._copyable < 0:
            raise _Refused("unpacks to many times its size")
        return copied


def _of(kind: type, value: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError
    return value


def _integer(value: Any) -> int:
    if value.bit_length() > 64:
        raise _Refused("has an integer of over 64 bits")
    return value


def _empty_array(*_: Any) -> Array:
    return Array()


def _dtype(code: Any, *_: Any) -> _Type:
    if not _NUMERIC.fullmatch(code):
        raise _Refused(f"has an array of the type {shown(code)}, which is not numeric")
    return _Type(np.dtype(code))


def _filled(target: dict[Any, Any], members: list[Any]) -> dict[Any, Any]:
    """Keys are flat: hashing a deep tuple would overflow the stack."""
    for key, value in zip(members[::2], members[1::2], strict=True):
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > _LONGEST_KEY or not all(isinstance(part, _SCALARS) for part in parts):
            raise _Refused("has a key that is no word, number or short tuple of them")
        target[key.decode("latin1") if isinstance(key, bytes) and len(key) < 100 else key] = value
    return target


def _require_shallow(value: Any) -> None:
    """A container that holds itself is endlessly deep."""
    level = [value] if isinstance(value, dict | list | tuple) else []
    for _ in range(DEEPEST_NESTING):
        members = (member for outer in level for member in (outer.values() if isinstance(outer, dict) else outer))
        level = list({id(member): member for member in members if isinstance(member, (dict, list, tuple))}.values())
    if level:
        raise _Refused(f"is nested over {DEEPEST_NESTING} deep")


class _PortablePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """numpy 2 would name a module that numpy 1, which many installations of killMS have, lacks."""
        if isinstance(value, np.ndarray):
            return np.ndarray, ((0,),), (1, value.shape, value.dtype, False, value.tobytes())
        return (np.float64, (float(value),)) if isinstance(value, np.float64) else NotImplemented


def write_plain_pickle(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        _PortablePickler(file, 4).dump(value)
