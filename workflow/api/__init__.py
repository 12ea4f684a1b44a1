"""facetflow: a direction-dependent, wide-band imager for radio interferometers.

The public API is the names in `__all__` (see docs/api.md). Everything else in the package is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.version import VERSION as __version__

if TYPE_CHECKING:
    from facetflow.arrays import degrid, grid
    from facetflow.stages.core.products.kinds import read_product as open_product
    from facetflow.workflow.running.call import RunError
    from facetflow.workflow.running.call import run_config as run

    SNAKEFILE: str

__all__ = ["SNAKEFILE", "InputError", "RunError", "__version__", "degrid", "grid", "open_product", "run"]

# Every stage imports this package as it starts, so these are loaded only when asked for.
_HOMES = {
    "degrid": ("arrays", "degrid"),
    "grid": ("arrays", "grid"),
    "open_product": ("stages.core.products.kinds", "read_product"),
    "run": ("workflow.running.call", "run_config"),
    "RunError": ("workflow.running.call", "RunError"),
}


def __getattr__(name: str) -> Any:
    if name == "SNAKEFILE":
        from importlib.resources import files

        return str(files("facetflow.workflow") / "Snakefile")
    if name not in _HOMES:
        raise AttributeError(f"module 'facetflow' has no attribute {name!r}")
    module, attribute = _HOMES[name]
    return getattr(importlib.import_module(f"facetflow.{module}"), attribute)


def __dir__() -> list[str]:
    return __all__
