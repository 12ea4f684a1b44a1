"""facetflow inside another workflow."""

import re

import pytest
from astropy.io import fits

from support.runs import command, execute, rules_planned, write_config
from support.small_field import SETTINGS, SIZE, SOURCES

OUTER = """
import facetflow

rule all:
    input: "final.fits"

rule observe:
    output: directory("made.ms")
    shell: "cp -r {config[source_ms]:q} {output}"

rule calibrate:
    output: "made.h5"
    shell: "cp {config[source_gains]:q} {output}"

module imager:
    snakefile: facetflow.SNAKEFILE
    config: config["imaging"]

use rule * from imager as imager_*

rule publish:
    input: "imaged/images/restored.int.fits"
    output: "final.fits"
    shell: "cp {input} {output}"
"""


def test_other_rules_make_the_inputs_and_take_the_image(field, tmp_path):
    (tmp_path / "Snakefile").write_text(OUTER)
    imaging = SETTINGS | {"ms": "made.ms", "solutions": "made.h5", "output": "imaged"}
    imaging["deconvolve"] = imaging["deconvolve"] | {"max_cycles": 1}

    def outer(*words, **changes):
        values = {"source_ms": str(field.ms), "source_gains": str(field.gains), "imaging": imaging | changes}
        config = write_config(tmp_path / "outer.yaml", values)
        return execute(command("snakemake", "--configfile", config, "--cores", 2, *words), tmp_path)

    def rules(printed):
        return {re.sub("^imager_", "", rule) for rule in rules_planned(printed)}

    assert {"observe", "calibrate", "check", "ingest", "deconvolve", "publish"} <= rules(outer())
    east, north, flux = SOURCES[0]
    image = fits.getdata(tmp_path / "final.fits").squeeze()
    assert image[SIZE // 2 + north, SIZE // 2 - east] == pytest.approx(flux, rel=0.03)

    assert "Nothing to be done" in outer()
    after_new_gains = rules(outer("--dry-run", "--forcerun", "calibrate"))
    assert {"check", "tessellate", "grid_facets", "restore", "publish"} <= after_new_gains
    assert not {"ingest", "weigh"} & after_new_gains

    # Even without Snakemake's own memory of the settings.
    printed = outer("--rerun-triggers", "mtime", restore={"beam": "200arcsec"})
    assert rules(printed) == {"check", "restore", "publish"}
    assert fits.getval(tmp_path / "final.fits", "BMAJ") == pytest.approx(200 / 3600)
