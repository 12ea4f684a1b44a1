"""Chooses the build of the gridder that suits this CPU."""

import functools
import importlib
import os
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from facetflow.ext.gridder_baseline import Kernels

VARIABLE = "FACETFLOW_CPU"
_ALIASES = {"avx512": "avx2"}  # there is no build for AVX-512, and every CPU that has it runs AVX2


def available() -> list[str]:
    """The variants that this CPU can run, slowest first."""
    return list(_build("baseline").instruction_sets())


def kernels() -> "Kernels":
    """The fastest variant, or the one named in FACETFLOW_CPU. Raises ValueError if this CPU lacks that one."""
    return _chosen(os.environ.get(VARIABLE, ""))


def chosen_name() -> str:
    """The name of the variant that `kernels` gives."""
    return kernels().__name__.rpartition("_")[2]


@functools.cache
def _chosen(name: str) -> "Kernels":
    built = _ALIASES.get(name, name)
    if built and built not in available():
        raise ValueError(f"{VARIABLE} is {name!r}, but this CPU runs only {', '.join(available())}. Unset it.")
    return _build(built or available()[-1])


def _build(name: str) -> "Kernels":
    return cast("Kernels", importlib.import_module(f"facetflow.ext.gridder_{name}"))
