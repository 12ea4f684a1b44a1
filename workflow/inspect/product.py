"""A product or a verdict in a screenful of lines."""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from facetflow.stages.core.formats.solutions.spans import some_of
from facetflow.stages.core.maths.geometry import Direction, ImageGrid
from facetflow.stages.core.parsing.quantities import format_bytes
from facetflow.stages.core.parsing.sexagesimal import format_position
from facetflow.stages.core.products.base import Product, open_hdf5
from facetflow.stages.core.products.bulk import Stored
from facetflow.stages.core.products.matching import describe_grid
from facetflow.stages.core.products.verdict import Verdict

_MOST_MEMBERS = 2
_MOST_VALUES = 4
_CHUNK = 1 << 20


def summarize_product(path: Path, product: Product) -> list[str]:
    with open_hdf5(path) as file:
        stated = dict(file.attrs)
    settings = ", ".join(f"{key}={value}" for key, value in json.loads(stated.get("settings", "{}")).items())
    return [
        f"{path}: {product.KIND}, {format_bytes(path.stat().st_size)}",
        f"made by: facetflow {stated.get('program_version')}, format version {stated['format_version']}",
        f"command: {stated.get('command') or 'none'}",
        f"settings: {settings or 'none'}",
        *_members(product, ""),
    ]


def summarize_verdict(path: Path) -> list[str]:
    verdict = Verdict.read(path)
    return [
        f"{path}: verdict of cycle {verdict.cycle}, {'go on' if verdict.go_on else 'stop'}: {verdict.reason}",
        f"threshold: {verdict.threshold:.4g} Jy/beam; best cycle: {verdict.best_cycle}",
        *(
            f"cycle {c.cycle}: peak {c.peak:.4g}, rms {c.rms:.4g}, model {c.flux:.6g} Jy, {c.action}"
            for c in verdict.history
        ),
    ]


def _members(instance: Any, indent: str) -> Iterator[str]:
    for entry in fields(instance):
        yield from _lines(entry.name, getattr(instance, entry.name), indent)


def _lines(name: str, value: Any, indent: str) -> Iterator[str]:
    if isinstance(value, list | dict):
        members = list(value.items() if isinstance(value, dict) else enumerate(value))
        shown = members if isinstance(value, dict) else members[:_MOST_MEMBERS]
        yield f"{indent}{name}: {len(members)}" + (f", the first {len(shown)}" if len(shown) < len(members) else "")
        for key, member in shown:
            yield from _lines(str(key), member, indent + "  ")
    elif is_dataclass(value) and not isinstance(value, ImageGrid | Direction | Stored):
        yield f"{indent}{name}:"
        yield from _members(value, indent + "  ")
    elif value is not None and (text := _text(value)):
        yield f"{indent}{name}: {text}"


def _text(value: Any) -> str:
    if isinstance(value, ImageGrid):
        return describe_grid(value)
    if isinstance(value, Direction):
        return format_position(value)
    if isinstance(value, np.ndarray | Stored):
        return _array(value)
    if isinstance(value, tuple):
        return f"{len(value)}: {some_of(value, 6)}"
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def _array(values: np.ndarray | Stored) -> str:
    size = int(np.prod(values.shape))
    if len(values.shape) == 1 and size <= _MOST_VALUES:
        return "[" + ", ".join(f"{value:.9g}" for value in values[...].tolist()) + "]"
    low, high, finite = np.inf, -np.inf, 0
    for start in range(0, size, _CHUNK):
        part = values[...].reshape(-1)[start : start + _CHUNK]  # mapped anew, so that the pages read are let go
        part = np.abs(part) if part.dtype.kind == "c" else part
        if len(part := part[np.isfinite(part)]):
            low, high, finite = min(low, float(part.min())), max(high, float(part.max())), finite + len(part)
    digits = 10 if values.dtype == np.float64 or values.dtype.kind == "i" else 6
    span = f", {'modulus ' * (values.dtype.kind == 'c')}{low:.{digits}g} to {high:.{digits}g}" if finite else ""
    return f"{values.shape} {values.dtype.name}{span}" + (f", {size - finite} not finite" if finite < size else "")
