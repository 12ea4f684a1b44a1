"""Files that other programs wrote, against their datasets indexed by hand."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from facetflow.stages.core.formats.measurement_set import describe
from facetflow.stages.core.formats.solutions.directions import solution_directions
from facetflow.stages.core.formats.solutions.matching import solution_problems
from facetflow.stages.core.formats.solutions.summary import is_solution_file, summarize_solutions
from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.options.jones import SolutionOptions
from facetflow.stages.core.runtime import log
from support.jones import START, as_matrices, expand, observation, run_stage, square_facets

FILES = {
    "lofar_3c48_4dir_phase": ["sol000/phase000"],
    "lofar_7dir_amplitude_phase": ["sol000/phase000", "sol000/amplitude000"],
    "lofar_7dir_phase": ["sol000/phase000"],
    "lofar_bandpass_amplitude": ["calibrator/bandpass"],
    "lofar_fulljones": ["sol000/phase000", "sol000/amplitude000"],
    "lofar_vlbi_diagonal": ["sol000/phase000", "sol000/amplitude000"],
    "meerkat_fulljones": ["sol000/phase000", "sol000/amplitude000"],
}


def entry(path):
    return SolutionOptions(file=(str(path),))


@pytest.mark.parametrize("name", FILES)
def test_every_real_h5parm_is_read(tmp_path, shared, name):
    path = shared / "data" / "h5parm" / f"{name}.h5"
    with h5py.File(path) as file:
        first, gains = file[FILES[name][0]], 1
        times = first["time"][:] if "time" in first else [START]
        frequencies, antennas = first["freq"][:], tuple(label.decode() for label in first["ant"])
        sources = {row["name"]: row["dir"] for row in first.parent["source"][:]}
        wanted = [sources[label] for label in first["dir"]][-1] if "dir" in first else next(iter(sources.values()))
        for table in (file[key] for key in FILES[name]):
            values = np.where(table["weight"][:] != 0, table["val"][:], np.nan)
            values = values[..., -1, :] if "dir" in table and "pol" in table else values
            values = values[..., -1:] if "pol" not in table else values
            values = values if "time" in table else values.transpose(1, 0, 2)[None]
            gains = gains * (np.exp(1j * values) if table.attrs["TITLE"] == b"phase" else values)
    centre = Direction(*map(float, wanted))
    observed = replace(observation(times, frequencies, len(antennas)), antenna_names=antennas, centre=centre)

    _, jones = run_stage(tmp_path, observed, square_facets(side=1, centre=centre), "--solutions", path)

    warnings = [warning for warning in log.record.warnings if "no good solution" not in warning]
    assert (warnings != log.record.warnings) == np.isnan(gains).any(-1).all((0, 1)).any()  # an antenna with none
    expected = as_matrices(gains)
    expected[np.isnan(expected).any((-1, -2))] = np.nan
    np.testing.assert_allclose(expand(jones, observed)[0], expected, rtol=2e-6, atol=1e-7)
    assert warnings == []
    assert is_solution_file(path)
    assert f"  antennas: {len(antennas)}, {antennas[0]}, " in "\n".join(summarize_solutions(path))


def test_directions_come_once_from_all_files(shared):
    folder = shared / "data" / "h5parm"
    names, radec = solution_directions([entry(folder / f"{name}.h5") for name in FILES], ["a.ms", "b.ms"])
    assert len(set(names)) == len(radec) == 4 + 7
    assert names[0] == "Patch_0"
    np.testing.assert_allclose(radec[0], [0.4283329, 0.58177644])


def test_all_problems_are_listed_at_once(shared, real_ms):
    folder, observed = shared / "data" / "h5parm", describe(real_ms("lofar_hba_3c48")).observation
    entries = [
        entry(folder / f"{name}.h5") for name in ("lofar_3c48_4dir_phase", "absent", "lofar_7dir_amplitude_phase")
    ]
    problems = solution_problems([*entries, SolutionOptions(file=("a.h5", "b.h5"))], observed, 0, 3)
    causes = ["absent.h5 does not exist", "no solutions for", "covers 121", "covers 2016", "2 files are listed"]
    assert [cause in problem for cause, problem in zip(causes, problems, strict=True)] == [True] * 5
    assert solution_problems(entries[:1], observed) == []
