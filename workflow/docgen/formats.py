"""docs/formats.md, made from the products' classes and the comments on their fields."""

import inspect
import re
import typing
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from facetflow.stages.core.products.bulk import Pieces, Stored
from facetflow.stages.core.products.kinds import PRODUCTS

_INTRODUCTION = """\
# HDF5 products

Stages exchange the files described here, and `model.h5` is one of them. This page is generated from the classes in
`stages/core/products/`.

    facetflow inspect results/work/cycle0/cube.h5                  # contents, and the command that made the file
    facetflow inspect results/work/cycle0/cube.h5 --export fits/   # its images as FITS

`--export` takes cubes, facet images, PSFs, models, masks and facets. `inspect` also summarises a verdict, a
Measurement Set, an H5parm and a killMS file.

## Layout

Any HDF5 library reads a product. Nothing is compressed or pickled. Angles are in radians, and other units are Hz,
seconds, metres and Jy. Images are indexed (y, x), as in FITS.

| Type of a field | Stored as |
|---|---|
| array | a contiguous dataset |
| `int`, `float`, `bool`, `str` | an attribute |
| names | an attribute that holds a JSON list |
| another class | a group |
| list | a group with members `0`, `1`, ... |
| dict | a group with a member for each key |
| optional | absent if it has no value |

The root of every file also has these attributes. A stage refuses a file of another kind or of a later format version.

| Attribute | Meaning |
|---|---|
| `kind`, `format_version` | as given below |
| `program_version` | the facetflow that wrote it |
| `settings` | JSON: the options that shaped it |
| `command` | the command that makes it again |
"""


def formats_page() -> str:
    lines, described = [_INTRODUCTION], set[type]()
    for product in PRODUCTS:
        lines += [f"## {product.__name__}", "", f"Kind `{product.KIND}`, format version {product.FORMAT_VERSION}.", ""]
        lines += _section(product, described)
    return "\n".join(lines)


def _section(cls: type, described: set[type]) -> Iterator[str]:
    hints, notes = typing.get_type_hints(cls), _comments(cls)
    if not (about := inspect.getdoc(cls) or "").startswith(f"{cls.__name__}("):
        yield from (about, "")
    yield from ("| Field | Type | Notes |", "|---|---|---|")
    for entry in fields(cls):
        yield f"| `{entry.name}` | {_type_name(hints[entry.name])} | {notes.get(entry.name, '')} |"
    yield ""
    for part in (part for entry in fields(cls) for part in _classes(hints[entry.name])):
        if part not in described:
            described.add(part)
            yield from (f"### {part.__name__}", "")
            yield from _section(part, described)


def _comments(cls: type) -> dict[str, str]:
    """Each field's comment: the lines above it, and the end of its own."""
    pattern = r"((?:^    # .*\n)*)^    (\w+): [^#\n]*(?:# (.*))?"
    return {
        name: " ".join([*re.findall("# (.*)", above), beside]).strip().replace("|", r"\|")
        for above, name, beside in re.findall(pattern, inspect.getsource(cls), re.MULTILINE)
    }


def _classes(hint: Any) -> Iterator[type]:
    if isinstance(hint, type) and is_dataclass(hint) and hint not in (Stored, Pieces):
        yield hint
    for part in typing.get_args(hint):
        yield from _classes(part)


def _type_name(hint: Any) -> str:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if type(None) in parts:
        return f"optional {_type_name(parts[0])}"
    if Stored in parts or hint.__name__ == "ndarray":
        return "array"
    if origin is tuple:
        return "names"
    if origin:
        return f"{'dict' if origin is dict else 'list'} of {_type_name(parts[-1])}"
    name = hint.__name__
    return f"[{name}](#{name.lower()})" if is_dataclass(hint) else f"`{name}`"
