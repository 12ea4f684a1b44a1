import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.compute_jones import solutions, term
from facetflow.stages.core.runtime import log
from support.jones import (
    LABELS,
    START,
    as_matrices,
    expand,
    observation,
    run_stage,
    square_facets,
    turned,
    write_h5parm,
    write_killms,
)

OBSERVED, FACETS = observation(), square_facets()
CHANNELS = OBSERVED.windows[0].frequencies
SOURCES = {f"[d{number}]": FACETS.directions[number] + 1e-3 for number in (2, 0, 3, 1)} | {"[unused]": (1.0, 0.5)}
AXES = {
    "time": START + np.array([-100, 3, 34, 71, 108]),
    "freq": [139e6, 146e6, 151e6, 159e6],
    "ant": ["ST003", "extra", "ST000", "ST004", "ST002", "ST001"],
    "dir": ["[d1]", "[d3]", "[d0]", "[d2]"],
}
POLS = {1: ["I"], 2: ["XX", "YY"], 4: LABELS["linear"]}


def table(title, rng, entries=1, **axes):
    axes = {name: labels for name, labels in (AXES | {"pol": POLS[entries]} | axes).items() if labels is not None}
    return title, axes, rng.uniform(0.5, 2, [len(labels) for labels in axes.values()])


def looked_up(axes, values):
    """(facet, time, chan, antenna, entry), by brute force."""
    wanted = {
        "dir": [f"[d{facet}]" for facet in range(4)],
        "time": OBSERVED.times,
        "freq": CHANNELS,
        "ant": OBSERVED.antenna_names,
        "pol": sorted(axes.get("pol", ["I"])),
    }
    index = []
    for name, labels in axes.items():
        if name in ("time", "freq"):
            places = np.abs(np.subtract.outer(wanted[name], labels)).argmin(1)
        else:
            places = np.array([list(labels).index(label) for label in wanted[name]])
        index.append(places.reshape([-1 if name == axis else 1 for axis in wanted]))
    return np.broadcast_to(values[tuple(index)], [len(labels) for labels in wanted.values()])


def solve(folder, tables, /, observed=OBSERVED, memory="1GB", **keys):
    (path := folder / "gains.h5").unlink(missing_ok=True)
    write_h5parm(path, tables, SOURCES)
    return run_stage(
        folder, observed, FACETS, "--memory", memory, "--solutions", json.dumps({"file": str(path)} | keys)
    )


@given(data=st.data(), entries=st.sampled_from([(1, 1), (2, 1), (1, 2), (2, 2), (4, 4)]), streamed=st.booleans())
def test_any_layout_of_axes_gives_the_gains_that_a_plain_look_up_gives(tmp_path_factory, data, entries, streamed):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    tables = {}
    for title, count in zip(("amplitude", "phase"), entries):
        absent = dict.fromkeys(data.draw(st.sets(st.sampled_from(["time", "freq", "dir"]))))
        own_grid = {"time": START + np.array([91, 8, 53])} if data.draw(st.booleans()) else {}
        _, axes, _ = table(title, rng, count, **own_grid | absent)
        axes = {name: list(rng.permutation(axes[name])) for name in data.draw(st.permutations(list(axes)))}
        values = rng.uniform(0.5, 2, [len(labels) for labels in axes.values()])
        tables[title] = title, axes, values, rng.choice([0, 0.5, 3], values.shape, p=[0.01, 0.5, 0.49])
    amplitude, phase = (looked_up(axes, np.where(good, values, np.nan)) for _, axes, values, good in tables.values())
    expected = as_matrices(amplitude * np.exp(1j * phase))
    expected[np.isnan(expected).any((-1, -2))] = np.nan

    with pytest.MonkeyPatch.context() as patch:
        for module in (term, solutions) if streamed else ():
            patch.setattr(module, "VALUES_AT_ONCE", 200)
        _, jones = solve(tmp_path_factory.mktemp("h5"), tables, memory="1kB" if streamed else "1GB")

    np.testing.assert_allclose(expand(jones, OBSERVED), expected, atol=2e-6)
    for factor in jones.factors:
        flags = np.isnan(factor.values[...])
        assert np.array_equal(flags.any(-1), flags.all(-1))


def test_tables_on_one_grid_become_one_factor_of_only_the_cells_in_use(tmp_path):
    rng = np.random.default_rng(1)
    _, axes, gains = table("amplitude", rng)
    both = axes | {"pol": POLS[2]}
    _, jones = solve(tmp_path, {kind: (kind, both, gains.repeat(2, -1)) for kind in ("amplitude", "phase")})
    assert [factor.values.shape for factor in jones.factors] == [(4, 4, 4, 5, 1)]


@pytest.mark.parametrize(
    ("pattern", "shape"),
    [([1, 0, 0, 1], (1,)), ([1, 0, 0, 2], (2,)), ([1, 1e-9, 0, 1], (4,))],
)
def test_a_factor_takes_its_simplest_exact_form(tmp_path, pattern, shape):
    rng = np.random.default_rng(2)
    _, axes, phases = table("phase", rng, 4)
    by_frequency = np.arange(1, 5).reshape(4, 1, 1, 1) * np.ones(phases.shape)
    tables = {"a": ("amplitude", axes, by_frequency * pattern), "p": ("phase", axes, by_frequency * [1, 2, 3, 1])}
    _, jones = solve(tmp_path, tables)
    expected = looked_up(axes, tables["a"][2] * np.exp(1j * tables["p"][2]))
    np.testing.assert_allclose(expand(jones, OBSERVED), as_matrices(expected), atol=1e-5)
    if shape != (1,):
        assert [factor.values.shape for factor in jones.factors] == [(1, 1, 4, 1, *shape)]


def test_dispersive_tables_stay_parameters(tmp_path):
    rng = np.random.default_rng(3)
    tables = {law: table(law, rng, freq=None) for law in ("tec", "clock", "tec3rd", "rotationmeasure")}
    _, jones = solve(tmp_path, tables, tables=list(tables))
    assert [factor.law for factor in jones.factors] == list(tables)
    for factor, (_, axes, values) in zip(jones.factors, tables.values()):
        cells = np.searchsorted(factor.time_edges, OBSERVED.times, "right")
        found = factor.values[...][np.ix_(factor.direction_index, cells, [0], factor.antenna_index)]
        np.testing.assert_array_equal(found, looked_up(axes, values)[:, :, :1])


@pytest.mark.parametrize("order", [["gain", "turn", "slow"], ["turn", "slow", "gain"], None])
def test_tables_multiply_in_the_order_listed(tmp_path, order):
    rng = np.random.default_rng(4)
    tables = {
        "gain": table("amplitude", rng, 2),
        "turn": table("rotation", rng, freq=None),
        "slow": table("phase", rng, 2, time=None),
    }
    gain, angle, phase = (looked_up(*entry[1:]) for entry in tables.values())
    parts = {"gain": as_matrices(gain), "turn": turned(angle[..., 0]), "slow": as_matrices(np.exp(1j * phase))}
    first, second, third = (parts[name] for name in order or ["gain", "slow", "turn"])
    _, jones = solve(tmp_path, tables, tables=order)
    np.testing.assert_allclose(expand(jones, OBSERVED), first @ second @ third, atol=2e-6)
    assert any("order" in warning for warning in log.record.warnings) == (order is None)


def test_a_rotation_on_circular_feeds_is_the_same_rotation_of_the_sky(tmp_path):
    tables = {"turn": table("rotation", np.random.default_rng(5))}
    circular = observation(feeds="circular")
    to_circular = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)  # takes [[I+Q, U+iV], ...] to [[I+V, Q+iU], ...]
    expected = to_circular @ turned(looked_up(*tables["turn"][1:])[..., 0]) @ to_circular.conj().T
    np.testing.assert_allclose(expand(solve(tmp_path, tables, circular)[1], circular), expected, atol=1e-6)


@pytest.mark.parametrize("part", ["phase", "amplitude"])
def test_one_part_of_the_gains_can_be_chosen(tmp_path, part):
    rng = np.random.default_rng(6)
    tables = {kind: table(kind, rng, 2) for kind in ("amplitude", "phase")}
    values = looked_up(*tables[part][1:])
    expected = as_matrices(np.exp(1j * values) if part == "phase" else values)
    np.testing.assert_allclose(expand(solve(tmp_path, tables, apply=part)[1], OBSERVED), expected, atol=1e-6)


def test_a_set_with_one_hand_gets_that_hands_gains(tmp_path):
    tables = {"gain": table("amplitude", np.random.default_rng(7), 2)}
    only_yy = observation(hands=(3,))
    expected = as_matrices(looked_up(*tables["gain"][1:])[..., 1:])
    np.testing.assert_allclose(expand(solve(tmp_path, tables, only_yy)[1], only_yy), expected, rtol=1e-6)


def test_a_direction_with_nothing_left_is_reported_and_the_others_are_unharmed(tmp_path):
    title, axes, values = table("amplitude", np.random.default_rng(8))
    values[:, :, 1:, axes["dir"].index("[d2]")] = np.inf  # one antenna makes no baseline
    _, jones = solve(tmp_path, {"gain": (title, axes, values)})
    assert log.record.facts["facets_without_solutions"] == ["f2"]
    assert "facet f2" in log.record.warnings[0]
    assert np.isnan(expand(jones, OBSERVED)).any((1, 2, 3, 4, 5)).tolist() == [False, False, True, False]


def test_missing_antennas_can_be_flagged(tmp_path):
    tables = {"gain": table("amplitude", np.random.default_rng(9), ant=["ST004", "ST000", "ST002"])}
    _, jones = solve(tmp_path, tables, missing_antennas="flag")
    assert np.isnan(expand(jones, OBSERVED)).all((0, 1, 2, 4, 5)).tolist() == [False, True, False, True, False]
    assert "ST001, ST003" in log.record.warnings[0]


def test_antennas_without_data_need_no_solutions(tmp_path):
    tables = {"gain": table("amplitude", np.random.default_rng(9), ant=["ST004", "ST002"])}
    observed = replace(OBSERVED, antennas_used=np.array([2, 4]))
    assert np.isfinite(expand(solve(tmp_path, tables, observed)[1], observed)).all()


@pytest.mark.parametrize(
    ("title", "entries", "axes", "keys", "observed", "words"),
    [
        ("phase", 1, {"ant": ["ST000", "ST001", "B"]}, {}, {}, ["3 of the 5", "ST002", "ST001, B", "obs.ms"]),
        ("phase", 1, {"time": START + np.array([86400, 86410])}, {}, {}, ["2017-09-05", "2017-09-04", "extrapolate"]),
        ("phase", 1, {"time": START + np.array([0, 10, 20])}, {}, {}, ["16:00:20", "16:01:50"]),
        ("phase", 1, {"time": START + np.array([-9e4, -89990, -89980, 9e4, 90010])}, {}, {}, ["with a gap"]),
        ("phase", 1, {"freq": [50e6, 60e6]}, {}, {}, ["50 to 60 MHz", "140 to 160 MHz"]),
        ("phase", 2, {}, {}, {"feeds": "circular"}, ["linear feeds", "circular"]),
        ("amplitude", 4, {}, {}, {"hands": (0, 3)}, ["no cross hands"]),
        ("rotation", 1, {}, {}, {"hands": (0, 3)}, ["no cross hands"]),
        ("amplitude", 4, {}, {"apply": "amplitude"}, {}, ["full Jones", "apply: both"]),
        ("phase", 4, {}, {}, {}, ["amplitude table"]),
        ("tec", 4, {}, {}, {}, ["4 polarisations"]),
        ("phase", 2, {"pol": ["XX", "XY"]}, {}, {}, ["XX, XY"]),
        ("phase", 1, {"dir": ["[d0]", "[lost]"]}, {}, {}, ["no position", "[lost]"]),
        ("phase", 1, {"time": [START, START]}, {}, {}, ["time axis", "repeated"]),
        ("phase", 1, {}, {"tables": "phase001"}, {}, ["'phase001'", "only (phase)"]),
        ("phase", 1, {}, {"solset": "other"}, {}, ["'other'", "sol000"]),
        ("phase", 1, {}, {"apply": "amplitude"}, {}, ["leaves nothing"]),
        ("phasescreen", 1, {}, {}, {}, ["no table of gains", "phasescreen"]),
    ],
)
def test_solutions_that_do_not_fit_are_refused(tmp_path, capsys, title, entries, axes, keys, observed, words):
    tables = {"only": table(title, np.random.default_rng(10), entries, **axes)}
    assert solve(tmp_path, tables, observation(**observed), **keys) == (1, None)
    message = capsys.readouterr().err
    assert [word for word in ["gains.h5", *words] if word not in message] == []


def test_solutions_that_are_all_flagged_are_refused(tmp_path, capsys):
    title, axes, values = table("phase", np.random.default_rng(11))
    assert solve(tmp_path, {"only": (title, axes, values, 0 * values)}) == (1, None)
    assert "flagged or NaN for every baseline" in capsys.readouterr().err


def test_the_remedies_that_the_messages_offer_work(tmp_path):
    tables = {"only": table("amplitude", np.random.default_rng(12), 2, freq=[50e6, 60e6])}
    circular = observation(feeds="circular")
    _, jones = solve(tmp_path, tables, circular, extrapolate=True, feeds="circular")
    np.testing.assert_allclose(expand(jones, circular), as_matrices(looked_up(*tables["only"][1:])), rtol=1e-6)


def killms_file(path, rng, diagonal=False, **extra):
    """Three slots of uneven length, and domains in descending order. Returns the gains for each sample too."""
    gains = rng.normal(size=(3, 2, 400, 4, 2, 2, 2)).view(complex)[..., 0] * (np.eye(2) if diagonal else 1)
    slots = START + np.array([[-1000, 20], [20, 95], [95, 2000]])
    names = [f"ST{number:03d}" for number in reversed(range(400))]
    write_killms(path, gains, slots, [[149e6, 161e6], [139e6, 149e6]], names, FACETS.directions[::-1], **extra)
    by_sample = gains[np.repeat([0, 1, 2], [2, 8, 2])][:, np.repeat([1, 0], 4)][:, :, :-6:-1, ::-1]
    return by_sample.transpose(3, 0, 1, 2, 4, 5)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_killms_gains_are_found_by_name_and_masked(tmp_path, save):
    masked = np.zeros((3, 2, 400, 4, 2, 2), bool)
    masked[2, 0, 399, 3, 0, 0] = True
    path = tmp_path / "sols" / "obs.ms" / "killMS.DD1.sols.npz"
    expected = killms_file(path, np.random.default_rng(13), save=save, MaskedSols=masked)
    expected[0, 10:, 4:, 0] = np.nan
    entry = json.dumps({"file": "DD1", "folder": str(tmp_path / "sols")})
    _, jones = run_stage(tmp_path, OBSERVED, FACETS, "--solutions", entry)
    np.testing.assert_allclose(expand(jones, OBSERVED), expected, atol=1e-6)


def test_files_multiply_in_order_and_each_set_has_its_own(tmp_path):
    rng = np.random.default_rng(14)
    observed = replace(OBSERVED, path=str(tmp_path / "night [2].ms"))
    left = killms_file(tmp_path / "night [2].ms" / "killMS.a.sols.npz", rng)
    middle = killms_file(tmp_path / "night [2].npz", rng, diagonal=True)
    right = killms_file(tmp_path / "second.npz", rng)
    entries = [
        "a",
        {"file": f"{tmp_path}/$(msstem).npz", "apply": "phase"},
        {"file": [f"{tmp_path}/first.npz", f"{tmp_path}/second.npz"]},
    ]
    _, jones = run_stage(tmp_path, observed, FACETS, "--index", 1, "--solutions", json.dumps(entries))
    phases = np.exp(1j * np.angle(middle)) * np.eye(2)
    np.testing.assert_allclose(expand(jones, observed), left @ phases @ right, atol=1e-5)
    assert len(jones.factors) == 1


@pytest.mark.parametrize("name", ["gains.h5", "gains.npz"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file_is_refused(tmp_path, capsys, name, kept):
    rng, path = np.random.default_rng(15), tmp_path / name
    killms_file(path, rng) if name.endswith("npz") else write_h5parm(path, {"p": table("phase", rng)}, SOURCES)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert run_stage(tmp_path, OBSERVED, FACETS, "--solutions", path) == (1, None)
    assert "truncated" in capsys.readouterr().err


def test_pickles_are_never_loaded(tmp_path, capsys):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").mkdir, ()

    trap = np.array([Trap()] * 4)
    killms_file(tmp_path / "gains.npz", np.random.default_rng(16), ClusterCat=trap, SkyModel=trap)
    assert run_stage(tmp_path, OBSERVED, FACETS, "--solutions", tmp_path / "gains.npz") == (1, None)
    assert "ClusterCat" in capsys.readouterr().err
    assert not (tmp_path / "sprung").exists()
