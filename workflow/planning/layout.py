"""Where the files of a run are. Given wildcards such as "{ms}", the same methods give the rules' patterns."""

from dataclasses import dataclass
from pathlib import Path

from facetflow.stages.core.runtime.lineage import RECORD_SUFFIX, record_of


def benchmark_of(product: Path) -> Path:
    """Snakemake's own measurement of the job."""
    return product.with_name(record_of(product).name.replace(RECORD_SUFFIX, ".benchmark.tsv"))


def shard_names(count: int) -> list[str]:
    return [f"{shard}of{count}" for shard in range(count)]


@dataclass(frozen=True)
class Layout:
    """A prediction has folders of its own inside work/ and logs/, so that it leaves an imaging run alone.

    A `residual` is a cycle's number, as in "3", or that with its sparsification factor, as in "3-thin10".
    """

    root: Path
    predicts: bool = False

    @property
    def work(self) -> Path:
        return self.root / "work" / ("predict" if self.predicts else "")

    @property
    def logs(self) -> Path:
        return self.root / "logs" / ("predict" if self.predicts else "")

    def log(self, job: str) -> Path:
        return self.logs / f"{job}.log"

    @property
    def plan(self) -> Path:
        return self.work / "plan.json"

    def visibilities(self, ms: int | str) -> Path:
        return self.work / "visibilities" / f"{ms}.h5"

    def fingerprint(self, ms: int | str) -> Path:
        return self.work / "visibilities" / f"{ms}.fingerprint.json"

    def subtracted(self, ms: int | str) -> Path:
        return self.work / "subtracted" / f"{ms}.h5"

    def by_channel(self, ms: int | str) -> Path:
        return self.work / "by-channel" / f"{ms}.h5"

    @property
    def slices(self) -> Path:
        return self.work / "slices"

    def slice(self, number: int) -> "SliceLayout":
        return SliceLayout(self.slices / str(number))

    def slices_record(self, shard: str) -> Path:
        return self.work / f"slices-{shard}{RECORD_SUFFIX}"

    @property
    def weights(self) -> Path:
        return self.work / "weights.h5"

    @property
    def facets(self) -> Path:
        return self.work / "facets.h5"

    @property
    def facet_regions(self) -> Path:
        return self.work / "facets.reg"

    def jones(self, ms: int | str) -> Path:
        return self.work / "jones" / f"{ms}.h5"

    def psfs(self, sparsify: int | str, shard: str) -> Path:
        return self.work / "psf" / f"thin{sparsify}" / f"{shard}.h5"

    def cycle(self, residual: int | str) -> Path:
        return self.work / f"cycle{residual}"

    def cycles(self) -> list[tuple[int, Path]]:
        """The cycles' folders that exist, with their numbers."""
        named = ((path.name.removeprefix("cycle").partition("-")[0], path) for path in self.work.glob("cycle*"))
        return sorted((int(number), path) for number, path in named if number.isdecimal())

    def residuals(self, residual: int | str, shard: str) -> Path:
        return self.cycle(residual) / f"residuals-{shard}.h5"

    def facet_images(self, residual: int | str, shard: str) -> Path:
        return self.cycle(residual) / f"facet-images-{shard}.h5"

    def cube(self, residual: int | str) -> Path:
        return self.cycle(residual) / "cube.h5"

    def island_fits(self, cycle: int | str, shard: str) -> Path:
        return self.cycle(cycle) / f"fits{shard}.h5"

    def verdict(self, cycle: int | str, kind: str = "verdict") -> Path:
        """`kind` is "assessment" where the cube is only judged, because no more cycles are allowed."""
        return self.cycle(cycle) / f"{kind}.json"

    @staticmethod
    def model_and_mask(verdict: Path) -> tuple[Path, Path]:
        """The files that deconvolve writes with a verdict."""
        prefix = "" if verdict.stem == "verdict" else "best-"
        return verdict.with_name(f"{prefix}model.h5"), verdict.with_name(f"{prefix}mask.h5")

    @property
    def restore_record(self) -> Path:
        return self.work / f"restore{RECORD_SUFFIX}"

    @property
    def report_record(self) -> Path:
        return self.work / f"report{RECORD_SUFFIX}"

    @property
    def prediction_record(self) -> Path:
        return self.work / f"column{RECORD_SUFFIX}"

    @property
    def regions(self) -> Path:
        return self.root / "facets.reg"

    @property
    def summary(self) -> Path:
        return self.root / "summary.json"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    def owns(self, path: Path) -> bool:
        """Whether an imaging run overwrites or deletes this file."""
        root, path = self.root.resolve(), path.resolve()
        if not path.is_relative_to(root) or path == root:
            return False
        ours = ("work", "images", "intervals", "model.h5", "sources.txt", "sources.app.txt", "facets.reg")
        return path.relative_to(root).parts[0] in ours


class SliceLayout(Layout):
    """The working files of one plane or interval, named as those of a whole run."""

    @property
    def work(self) -> Path:
        return self.root

    @property
    def outcome(self) -> Path:
        return self.root / "outcome.json"
