"""The build of the minor cycle's loops (ext/islands/) that suits this CPU. Its types are in islands_variant.pyi."""

import importlib
from typing import Any

from facetflow.ext.variants import chosen_name


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    variant = "baseline" if chosen_name() == "baseline" else "avx2"
    value = globals()[name] = getattr(importlib.import_module(f"facetflow.ext.islands_{variant}"), name)
    return value
