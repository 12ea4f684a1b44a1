"""No question changes a file, and neither a copy nor a wrong clock costs finished work."""

import json
import os
import re
import shutil
import time
from dataclasses import replace

import pytest

from facetflow.stages.core.runtime import lineage
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.planning.plan import Plan
from facetflow.workflow.reuse.ledger import Ledger
from support.runs import facetflow, rules_planned, snakemake, write_config

STAGE_RULES = {"ingest", "weigh", "tessellate", "compute_jones", "build_psf", "grid_facets", "normalize"}
STAGE_RULES |= {"deconvolve", "degrid_predict", "restore", "report"}


def files_in(folder):
    """All but Snakemake's own."""
    paths = [path for path in folder.rglob("*") if ".snakemake" not in path.parts]
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def ledger_of(folder):
    plan = Plan.read(Layout(folder / "results"))
    return Ledger(replace(plan, found=replace(plan.found, changed_sets=[])))


def test_no_question_changes_a_file(field, resumed):
    work = resumed / "results" / "work"
    (work / "visibilities" / "0.h5").touch()
    os.truncate(work / "weights.h5", 100)
    (work / ".weights.h5.1.partial").touch()
    sets = [str(shutil.copytree(field.ms, resumed / name)) for name in ("a.ms", "b.ms")]
    two = write_config(resumed / "two.yaml", field.values | {"ms": sets})
    before = files_in(resumed)

    planned = rules_planned(facetflow(resumed, "run", field.config, "--set", f"ms={sets[0]}", "--dry-run"))
    assert "weigh" in planned
    assert "ingest" not in planned
    assert "restored.int.fits" in snakemake(resumed, "--configfile", two, "--summary")
    assert files_in(resumed) == before


def test_the_graph_of_the_demo_is_whole_before_anything_exists(tmp_path):
    assert set(re.findall(r'label = "(\w+)"', snakemake(tmp_path, "--rulegraph"))) >= {"demo_data", *STAGE_RULES}
    assert "good condition" in snakemake(tmp_path, "--lint")
    assert not files_in(tmp_path)


def test_a_moved_project_with_a_wrong_clock_repeats_nothing(field, finished, tmp_path):
    shutil.copytree(field.ms, tmp_path / "moved.ms")
    shutil.copy(field.gains, tmp_path)
    output = shutil.copytree(finished.output, tmp_path / "elsewhere")
    for age, path in enumerate(sorted(output.rglob("*"), key=lambda path: path.stat().st_mtime_ns)):
        os.utime(path, (time.time() + 60 - age,) * 2)  # the first files are now the newest, and from the future
    values = field.values | {"ms": "moved.ms", "solutions": "gains.h5", "output": "elsewhere"}
    assert "Nothing to be done" in snakemake(tmp_path, "--configfile", write_config(tmp_path / "c.yaml", values))

    config = write_config(tmp_path / "c.yaml", values | {"restore": {"bands": True}})
    printed = snakemake(tmp_path, "--configfile", config, "--", "elsewhere/images/bands/0/restored.int.fits")
    assert rules_planned(printed) == {"restore", "further_result"}
    assert (output / "images/bands/0/restored.int.fits").exists()


def test_new_solutions_for_a_moved_set_are_looked_up_in_its_new_place(field, resumed):
    shutil.copytree(field.ms, resumed / "moved.ms")
    overrides = ["--set", "ms=moved.ms", "--set", "solutions.apply=amplitude"]
    assert "ingest" in rules_planned(facetflow(resumed, "run", field.config, *overrides, "--dry-run"))


def test_a_plain_copy_is_current_and_a_touch_is_no_change(finished, resumed):
    jobs = len(list(finished.output.rglob("*.record.json")))
    assert not ledger_of(resumed).times_mislead()
    (resumed / "results/work/visibilities/0.h5").touch()
    ledger = ledger_of(resumed)
    assert (len(ledger.current), ledger.leftovers(), ledger.times_mislead()) == (jobs, [], True)


@pytest.mark.parametrize(
    ("record", "kept"),
    [
        ("weights", {"ingest", "weigh", "tessellate", "compute-jones"}),
        ("cycle0/verdict", {rule.replace("_", "-") for rule in STAGE_RULES} | {"deconvolve"}),
    ],
)
def test_what_was_built_on_a_job_that_ran_again_is_outdated(resumed, record, kept):
    path = resumed / f"results/work/{record}.record.json"
    again = json.loads(path.read_text())
    again["lineage"]["id"] = "new"
    path.write_text(json.dumps(again))
    ledger = ledger_of(resumed)
    assert {job.stage for job in ledger.current.values()} == kept - {"degrid-predict", "restore", "report"}
    assert resumed / "results/images/restored.int.fits" in ledger.outdated_results()


def test_a_large_product_is_summed_from_end_to_end(tmp_path):
    (path := tmp_path / "large").write_bytes(content := bytes(3 * lineage.WHOLLY_SUMMED_BYTES))
    sums = {lineage.checksum(path)}
    for place in (0, len(content) - 1):
        path.write_bytes(content[:place] + b"x" + content[place + 1 :])
        sums.add(lineage.checksum(path))
    assert len(sums) == 3


def test_a_job_waits_until_its_clock_has_passed_its_inputs(resumed, monkeypatch):
    work, waits = resumed / "results/work", []
    monkeypatch.setattr(time, "sleep", waits.append)
    (record := work / "new.record.json").touch()
    lineage.Lineage([work / "weights.h5"], record, "").wait_for_clock()
    os.utime(work / "weights.h5", (record.stat().st_mtime + 60,) * 2)
    lineage.Lineage([work / "weights.h5"], record, "").wait_for_clock()
    assert waits == [pytest.approx(60, abs=1)]
