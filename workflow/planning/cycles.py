"""The major cycles of a run, as its verdicts unfold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.options import Options
from facetflow.stages.core.products.verdict import Verdict
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.planning.layout import Layout


@dataclass(frozen=True)
class Step:
    """Cycle k grids the residual of the model from verdict k - 1, and ends in a verdict of its own."""

    cycle: int
    sparsify: int = 1
    kind: str = "verdict"  # or "assessment": the cube is only judged

    @classmethod
    def of_residual(cls, name: str) -> "Step":
        cycle, _, factor = name.partition("-thin")
        return cls(int(cycle), int(factor or 1))

    @property
    def residual(self) -> str:
        return f"{self.cycle}-thin{self.sparsify}" if self.sparsify > 1 else str(self.cycle)

    def verdict(self, files: Layout) -> Path:
        return files.verdict(self.cycle, self.kind)


def step_after(previous: Verdict, options: Options) -> Step:
    if previous.minor_cycles_done >= options.deconvolve.max_cycles:
        return Step(previous.cycle + 1, kind="assessment")
    return Step(previous.cycle + 1, sparsify_after(previous, options))


def step_after_first(options: Options) -> Step:
    """The second step as far as it is known before the first verdict, for drawing the graph of jobs."""
    return Step(1, kind="assessment" if options.deconvolve.max_cycles == 1 else "verdict")


def sparsify_after(previous: Verdict, options: Options) -> int:
    factors = () if previous.use_all_data else options.gridder.sparsify
    return factors[previous.cycle] if previous.cycle < len(factors) else 1


def walk(options: Options, read: Callable[[Step], Verdict | None]) -> Iterator[tuple[Step, Verdict | None]]:
    """Each step with its verdict, up to the one that stops or is not there yet.

    A dirty run has none. Nor has a run in slices, each of which goes through its cycles inside a job.
    """
    step = Step(0)
    while options.deconvolve.max_cycles and not options.image.is_sliced:
        yield step, (verdict := read(step))
        if verdict is None or not verdict.go_on or step.kind == "assessment":
            return
        step = step_after(verdict, options)


def walk_on_disk(files: Layout, options: Options) -> list[tuple[Step, Verdict | None]]:
    def read(step: Step) -> Verdict | None:
        try:
            return Verdict.read(step.verdict(files))
        except (InputError, OSError):
            return None

    return list(walk(options, read))


def obsolete_files(files: Layout, step: Step) -> list[Path]:
    """What can go as `step` begins: bulky files that no cycle will read again, and later cycles of an earlier run."""
    needed = Verdict.read(files.verdict(step.cycle - 1)).needed
    obsolete: list[Path] = []
    for cycle, folder in files.cycles():
        if cycle > step.cycle:
            obsolete += folder.iterdir()
        elif folder != files.cycle(step.residual):
            for pattern in (files.residuals(0, "*"), files.facet_images(0, "*"), files.cube(0)):
                obsolete += [path for path in folder.glob(pattern.name) if path.resolve() not in needed]
    return obsolete
