"""Whole runs, and what runs again."""

import json
import shlex
import shutil

import h5py
import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.running.call import RunError, run_config
from support.measurement_sets import get_column, put_column
from support.runs import (
    command,
    execute,
    facetflow,
    image_difference,
    jobs_done,
    rules_planned,
    snakemake,
    write_config,
)
from support.small_field import CHANNELS, SETTINGS, SIZE, SOURCES, write_gains, write_set

CYCLE = ["degrid-predict", "grid-facets", "normalize", "deconvolve"]


def summary_of(output):
    return json.loads((output / "summary.json").read_text())


def product_times(output):
    return {path: path.stat().st_mtime_ns for path in (output / "work").rglob("*.h5")}


def test_a_run_recovers_the_true_fluxes_and_sums_itself_up(finished):
    image = fits.getdata(finished.output / "images" / "restored.int.fits").squeeze()
    for east, north, flux in SOURCES:
        assert image[SIZE // 2 + north, SIZE // 2 - east] == pytest.approx(flux, abs=0.02)
    summary = summary_of(finished.output)
    peaks = [cycle["peak"] for cycle in summary["cycles"]]
    assert len(peaks) == 3
    assert peaks == sorted(peaks, reverse=True)
    assert summary["finished"]
    assert summary["settings"]["image"]["size"] == SIZE
    assert all(0 < error < 3e-4 for error in summary["self_check"].values())
    assert [summary["stages"][stage]["jobs"] for stage in CYCLE] == [2, 3, 3, 3]
    noise, where = finished.printed.splitlines()[-2:]
    assert where.endswith("results/report.html and results/images/restored.int.fits")
    assert noise.startswith(f"The noise is {summary['noise']:.3g} Jy/beam")


def test_bulky_files_do_not_pile_up(finished):
    work = finished.output / "work"
    assert [path.parent.name for path in work.glob("cycle*/residuals*.h5")] == ["cycle2"]
    assert [path.parent.name for path in work.glob("cycle*/facet-images*.h5")] == ["cycle2"]


def test_nothing_runs_again_after_a_dry_run_a_touch_or_new_resources(field, resumed):
    planned = facetflow(resumed, "run", field.config, "--set", "weighting.robust=1", "--dry-run")
    assert {"weigh", "grid_facets"} <= rules_planned(planned)
    assert not {"ingest", "tessellate", "compute_jones"} & rules_planned(planned)
    for path in [field.gains, *field.ms.glob("table.*")]:
        path.touch()
    printed = facetflow(resumed, "run", field.config, "--set", "resources.memory=3GB", "--cores", 1)
    assert "Nothing to do" in printed
    assert "Nothing to be done" in snakemake(resumed, "--configfile", field.config)


def test_a_new_restoring_beam_runs_only_restore_and_the_report(field, resumed):
    before = product_times(resumed / "results")
    printed = facetflow(resumed, "run", field.config, "--set", "restore.beam=[200arcsec, 180arcsec, 0deg]")
    assert jobs_done(printed) == ["restore", "report"]
    assert product_times(resumed / "results") == before
    assert fits.getval(resumed / "results/images/restored.app.fits", "BMAJ") == pytest.approx(200 / 3600)


def test_more_cycles_repeat_none_and_fewer_give_the_earlier_images(field, finished, resumed):
    printed = facetflow(resumed, "run", field.config, "images", "--set", "deconvolve.max_cycles=3")
    assert jobs_done(printed) == ["deconvolve, cycle 2", *(f"{stage}, cycle 3" for stage in CYCLE), "restore"]
    assert image_difference(resumed / "results", finished.output, "residual.app") > 0.1
    facetflow(resumed, "run", field.config, "images")
    assert image_difference(resumed / "results", finished.output, "residual.app") < 1e-5


def test_a_new_algorithm_keeps_the_dirty_image_and_the_psfs(field, resumed):
    overrides = ["--set", "deconvolve.algorithm=hmp", "--set", "deconvolve.max_cycles=1"]
    printed = facetflow(resumed, "run", field.config, "model", *overrides)
    assert jobs_done(printed) == ["deconvolve, cycle 0", *(f"{stage}, cycle 1" for stage in CYCLE)]


def test_shards_of_deconvolve_give_the_same_images_and_are_not_repeated(field, finished, resumed):
    shutil.rmtree(resumed / "results/work/cycle1")
    printed = facetflow(resumed, "run", field.config, "--set", "resources.deconvolve_shards=2")
    assert {f"deconvolve, cycle 1, shard {shard} of 2" for shard in range(2)} < set(jobs_done(printed))
    assert "not used" not in printed
    assert image_difference(resumed / "results", finished.output, "residual.app") < 1e-5
    assert "Nothing to do" in facetflow(resumed, "run", field.config, "--set", "resources.deconvolve_shards=3")


def test_changed_files_are_noticed(tmp_path):
    ms, gains = write_set(tmp_path / "obs.ms"), write_gains(tmp_path / "gains.h5")
    config = write_config(tmp_path / "c.yaml", {"ms": "obs.ms", "solutions": "gains.h5", **SETTINGS})
    facetflow(tmp_path, "run", config, "jones", "weights")
    write_gains(gains, east=1.3)
    assert jobs_done(facetflow(tmp_path, "run", config, "jones", "weights")) == ["tessellate", "compute-jones, set 0"]
    put_column(ms, "DATA", 2 * get_column(ms, "DATA"))
    assert jobs_done(facetflow(tmp_path, "run", config, "weights")) == ["ingest, set 0", "weigh"]


def test_a_stage_runs_by_hand_from_the_command_in_its_product(field, resumed):
    product = resumed / "results/work/cycle2/cube.h5"
    with h5py.File(product) as file:
        words, pixels = shlex.split(file.attrs["command"]), file["pixels"][...]
    product.unlink()
    execute(command(*words), resumed)
    with h5py.File(product) as file:
        assert (file["pixels"][...] == pixels).all()
    assert jobs_done(facetflow(resumed, "run", field.config, "model")) == ["deconvolve, cycle 2"]


def test_sparsified_cycles_end_with_all_the_data(field, resumed):
    facetflow(resumed, "run", field.config, "images", "--set", "gridder.sparsify=[2, 2, 2]")
    facetflow(resumed, "report")
    assert [cycle["sparsify"] for cycle in summary_of(resumed / "results")["cycles"]] == [1, 2, 1]
    assert summary_of(resumed / "results")["stages"]["build-psf"]["jobs"] == 2


def test_the_summary_of_an_unfinished_run_leaves_out_what_is_stale(field, resumed):
    facetflow(resumed, "run", field.config, "weights", "--set", "weighting.robust=1")
    facetflow(resumed, "report", "results")
    summary = summary_of(resumed / "results")
    assert (summary["finished"], summary["cycles"], summary["stop_reason"]) == (False, [], None)
    assert set(summary["stages"]) == {"ingest", "weigh", "tessellate", "compute-jones"}


def test_odd_names_several_sets_and_shards_give_the_same_dirty_image(finished, tmp_path):
    odd = tmp_path / """é 'a' "b" $HOME; [c] {d}"""
    odd.mkdir()
    for index, channels in enumerate(np.split(CHANNELS, 2)):
        write_set(odd / f"-{index} {{ms}}.ms", channels)
    values = SETTINGS | {
        "ms": [str(path) for path in sorted(odd.glob("*.ms"))],
        "solutions": str(write_gains(odd / "g {field}.h5")),
        "output": str(odd / "out {cycle}"),
        "deconvolve": {"max_cycles": 0},
        "resources": {"shards": 2},
    }
    printed = snakemake(odd, "--configfile", write_config(odd / "my {config}.yaml", values))
    assert str(odd / "out {cycle}" / "report.html") in printed.splitlines()[-1]
    assert image_difference(odd / "out {cycle}", finished.output, "dirty.app") < 2e-4
    summary = summary_of(odd / "out {cycle}")
    assert summary["self_check"]["prediction"] is None
    assert summary["stages"]["grid-facets"]["jobs"] == 2


def test_bad_fields_do_not_stop_the_rest(field, finished, tmp_path):
    # Unflagged NaNs pass the check, which reads few values, and fail in a stage.
    spoilt = write_set(tmp_path / "spoilt.ms")
    put_column(spoilt, "DATA", np.nan * get_column(spoilt, "DATA"))
    fields = {"P1+2": {"deconvolve": {"max_cycles": 1}}, "absent": "no.ms", "spoilt": "spoilt.ms", "typo": {"imag": 1}}
    config = write_config(tmp_path / "survey.yaml", field.values | {"fields": fields})
    printed = facetflow(tmp_path, "run", config, status=1)
    assert image_difference(tmp_path / "results" / "P1+2", finished.output, "dirty.app") < 1e-5
    assert len(summary_of(tmp_path / "results" / "P1+2")["cycles"]) == 2
    ending = printed.partition("Results are in results/P1+2")[2]
    for words in ("field absent is left out", "no.ms", "field typo is left out", "spoilt: ingest, set 0 failed"):
        assert words in ending
    assert ending.splitlines()[-1].startswith("facetflow-ingest: error:")


def test_prediction_gives_the_data_and_leaves_the_run_alone(field, resumed):
    ms = shutil.copytree(field.ms, resumed / "copy.ms")
    before = product_times(resumed / "results")
    words = ["predict", field.config, "--set", "ms=copy.ms", "--model", "results/model.h5"]
    assert "--overwrite" in facetflow(resumed, *words, "--column", "DATA", status=1)
    assert "column MODEL_DATA" in facetflow(resumed, *words, "--column", "MODEL_DATA")
    data, predicted = get_column(ms, "DATA"), get_column(ms, "MODEL_DATA")
    assert np.linalg.norm(predicted - data) < 0.05 * np.linalg.norm(data)
    facetflow(resumed, *words, "--column", "MODEL_DATA", "--mode", "add")
    assert np.allclose(get_column(ms, "MODEL_DATA"), 2 * predicted, atol=1e-5)
    assert before.items() <= product_times(resumed / "results").items()
    with tables.table(str(field.ms), ack=False) as original:
        assert "MODEL_DATA" not in original.colnames()


def test_a_config_runs_from_python(field, tmp_path):
    output = run_config(field.values | {"output": tmp_path / "out"}, snakemake_options=["visibilities"], quiet=True)
    assert (output / "work" / "visibilities" / "0.h5").exists()
    with pytest.raises(InputError, match=r"image\.size"):
        run_config(field.config, ["image.size=-1"])
    with pytest.raises(RunError, match=r"no\.ms does not exist"):
        run_config(field.config, ["ms=no.ms", f"output={tmp_path}"], quiet=True)
