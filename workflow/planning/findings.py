"""What the check of a run's inputs finds, in plain values."""

from dataclasses import dataclass, field

TIME_SLACK = 1e-3  # seconds by which an interval is widened, as the sets of an observation may round times differently


@dataclass(frozen=True)
class Prediction:
    """What `facetflow predict` was asked to do."""

    model: str
    column: str
    mode: str = "write"
    region: str | None = None
    outside: bool = False
    overwrite: bool = False
    flag_unsolved: bool = False
    more_models: list[str] = field(default_factory=list)  # further files of `model`, such as its other bands

    @property
    def models(self) -> list[str]:
        """Every file, spelt so that none is taken for a flag."""
        return ["./" * name.startswith("-") + name for name in (self.model, *self.more_models)]

    def flags(self) -> list[str]:
        words = ["--model", *self.models]
        words += [f"--column={self.column}", f"--mode={self.mode}", *["--flag-unsolved"] * self.flag_unsolved]
        words += [f"--region={self.region}"] if self.region else []
        return words + ["--outside"] * self.outside + ["--overwrite"] * self.overwrite


@dataclass(frozen=True)
class Findings:
    sets: list[str]
    rows: int
    samples: int  # rows times channels, flagged ones included
    largest_set: int  # samples
    channels: int  # distinct frequencies
    lowest_frequency: float
    highest_frequency: float
    measured_stokes: int  # how many the correlations give
    antennas: int
    bands: int
    facets: int
    longest_uv: float  # wavelengths
    warnings: list[str]
    changed_sets: list[int] = field(default_factory=list)  # those that differ from what ingest last read
    digests: dict[str, str] = field(default_factory=dict)  # of the files read for `facets`, `jones` and `deconvolve`
    columns: list[str] = field(default_factory=list)  # the distinct ones that are imaged
    stored_stokes: str = "IQUV"  # ingest keeps these, as far as they are measured
    slices: list[list[float]] = field(default_factory=list)  # the edges of each plane or interval; see slicing.py
    spectral_frame: str = ""  # of the first set, as in FITS SPECSYS
    notes: dict[str, str] = field(default_factory=dict)  # on the `beam` and the `gains`, in words
