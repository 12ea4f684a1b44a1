"""What deconvolve decides after each major cycle: go on, or stop and why."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text

KIND = "verdict"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Cycle:
    """One residual cube, as judged. Levels are those of the apparent wide-band image, in Jy/beam."""

    cycle: int
    peak: float  # largest absolute value in any Stokes plane, inside the user's mask if there is one
    rms: float  # over the same pixels
    noise: float  # robust estimate, which ignores sources
    flux: float  # of the model whose residual this is, in its first Stokes plane, Jy
    components: int  # points and Gaussians in that model
    sparsify: int
    action: str  # what was done next: cleaned, cut short, tried, initial model, damped, undone, passed or stopped
    cube: Path
    model: Path | None  # the model whose residual this is; None for the dirty image
    mask: Path | None  # the mask that came with that model
    cleanable: float = 0.0  # the highest peak above the threshold that the mask would admit
    threshold: float = 0.0  # where the noise is typical
    step: float = 1.0  # share of each minor cycle's change that is applied, from this cycle on
    reason: str = ""
    significance: float = 0.0  # of the peak that stands out most, over the level at which it would be cleaned
    floor: float = 0.0  # under which the minor cycle that followed left all emission alone
    thermal_noise: float = 0.0  # what the scatter of the visibilities alone would leave; 0 if unknown
    chi_squared: float = 0.0  # of the residual visibilities for each degree of freedom; 0 if unknown


@dataclass(frozen=True)
class Verdict:
    """While `go_on`, the model written with it is the one to predict. Afterwards it is the best, to be restored."""

    go_on: bool
    reason: str
    cycle: int
    minor_cycles_done: int  # what deconvolve.max_cycles counts
    history: tuple[Cycle, ...]
    best_cycle: int  # never a thinned one
    threshold: float  # Jy/beam, apparent, at the best cycle
    model: Path | None = None  # written with this verdict
    mask: Path | None = None
    use_all_data: bool = False  # thinned data have given all they can: do not sparsify any later cycle

    @property
    def best(self) -> Cycle:
        return self.history[self.best_cycle]

    @property
    def needed(self) -> set[Path]:
        """The files that later cycles or restore may read. Other cubes, models and masks can be deleted."""
        cubes = [self.history[0].cube, self.best.cube]
        earlier = [path for entry in (self.best, *self.history[-2:]) for path in (entry.model, entry.mask)]
        return {path for path in (*cubes, *earlier, self.model, self.mask) if path}

    def write(self, path: Path) -> None:
        """Paths are stored relative to the verdict, so that the folder can be moved."""
        plain = _with_paths(asdict(self), lambda other: os.path.relpath(other.resolve(), path.parent.resolve()))
        write_text(path, json.dumps({"kind": KIND, "format_version": FORMAT_VERSION, **plain}, indent=1))

    @classmethod
    def read(cls, path: Path) -> Self:
        """Paths come back absolute."""
        try:
            plain = json.loads(path.read_text(encoding="utf-8"))
            if (plain.pop("kind"), plain.pop("format_version")) != (KIND, FORMAT_VERSION):
                raise ValueError
            values = _with_paths(plain, lambda other: (path.parent.resolve() / other).resolve())
            values["history"] = tuple(Cycle(**entry) for entry in values["history"])
            return cls(**values)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is not a verdict of format version {FORMAT_VERSION}, or is damaged. "
                "Delete it and run facetflow-deconvolve again."
            ) from None


def _with_paths(values: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    result = values | {key: convert(values[key]) for key in ("cube", "model", "mask") if values.get(key)}
    if "history" in values:
        result["history"] = [_with_paths(entry, convert) for entry in values["history"]]
    return result
