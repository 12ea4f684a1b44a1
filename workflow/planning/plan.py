"""All that the rules need to know of a run. It is saved, so that a job on another node need not check again."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from facetflow.stages.core.options import Options
from facetflow.stages.core.options.declare import dump_options, parse_options
from facetflow.stages.core.runtime.files import write_text
from facetflow.workflow.planning.findings import Findings, Prediction
from facetflow.workflow.planning.grants import Grant, Machine
from facetflow.workflow.planning.layout import Layout


@dataclass(frozen=True)
class Plan:
    """One field."""

    files: Layout
    options: Options
    found: Findings
    shards: int
    psf_shards: int
    grants: dict[str, Grant]  # by stage
    signatures: dict[str, str]  # by stage; see reuse/signatures.py
    prediction: Prediction | None
    deconvolve_shards: int = 1

    def write(self) -> None:
        """For the summary, which may be asked for at any later time."""
        write_text(self.files.plan, json.dumps(self.plain(), indent=1))

    @classmethod
    def read(cls, files: Layout) -> "Plan":
        return cls.from_plain(json.loads(files.plan.read_text()), files)

    def plain(self) -> dict[str, Any]:
        return asdict(self) | {"files": None, "options": dump_options(self.options)}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], files: Layout) -> "Plan":
        typed: dict[str, Any] = {
            "files": files,
            "options": parse_options(Options, plain["options"]),
            "found": Findings(**plain["found"]),
            "grants": {name: Grant(**grant) for name, grant in plain["grants"].items()},
            "prediction": plain["prediction"] and Prediction(**plain["prediction"]),
        }
        stored: dict[str, Any] = {"signatures": {}} | plain | typed
        stored.pop("stamps", None)  # version 0.1 had files in place of signatures
        return cls(**stored)


@dataclass(frozen=True)
class Run:
    """All the fields of one Snakemake run."""

    files: Layout  # the fields' folders are inside its root
    machine: Machine
    plans: dict[str, Plan]  # by the field's name, which is "" if the config lists none
    refused: dict[str, str]  # the fields that failed their check, and why

    @property
    def predicts(self) -> bool:
        return self.files.predicts

    @property
    def patterns(self) -> Layout:
        return self.files if "" in self.plans else Layout(self.files.root / "{field}", self.predicts)

    def write(self) -> Path:
        plain = {
            "root": str(self.files.root),
            "predicts": self.predicts,
            "machine": asdict(self.machine),
            "fields": {name: plan.plain() for name, plan in self.plans.items()},
            "refused": self.refused,
        }
        write_text(path := self.files.work / "run.json", json.dumps(plain, indent=1))
        return path

    @classmethod
    def read(cls, path: Path) -> "Run":
        plain = json.loads(path.read_text())
        files = Layout(Path(plain["root"]), plain["predicts"])
        plans = {
            name: Plan.from_plain(one, Layout(files.root / name, files.predicts))
            for name, one in plain["fields"].items()
        }
        return cls(files, Machine(**plain["machine"]), plans, plain["refused"])
