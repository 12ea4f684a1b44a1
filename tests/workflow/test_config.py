import math
from pathlib import Path

import pytest

from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.workflow.settings.config import load_config, parse_config, resolve_ms

BASE = "ms: café.ms\nimage:\n  size: 600\n  cell: 4arcsec\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log.record.warnings.clear()


def load(text, *overrides, encoding="utf-8"):
    Path("my.yaml").write_bytes(text.encode(encoding))
    return load_config(Path("my.yaml"), overrides)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end):
    options = load(BASE.replace("\n", end), encoding=encoding)
    assert (options.ms, options.image.size) == (("café.ms",), (600, 600))
    assert bool(log.record.warnings) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "cell", ["4arcsec", "4 arcsec", "4asec", '4"', "4 ARCSEC", "4000mas", "4\u201d", "4e6 uas", "0d0m4s"]
)
def test_spellings_of_an_angle(cell):
    assert load(BASE.replace("4arcsec", cell)).image.cell == pytest.approx(math.radians(4 / 3600))


@pytest.mark.parametrize("name", ["no", "010", "12:30", "1e3", "2024-01-02", "1.10"])
def test_text_stays_as_typed(name):
    assert load(f"{BASE}output: {name}").output == name


def test_leading_zeros_are_not_octal():
    assert load(BASE.replace("600", "0600")).image.size == (600, 600)


def test_anchors_merges_and_dotted_keys():
    options = load("ms: a\nImage: {<<: {size: 10, cell: 1deg}, size: [&n 64, *n]}\nweighting.robust: -1\n")
    assert (options.image.size, options.weighting.robust) == ((64, 64), -1)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "  size: 700", "line 5: the key 'size' is repeated"),
        (BASE + "IMAGE: {}", "line 5: the key 'IMAGE' is repeated"),
        (BASE + "image.size: 700", "given twice"),
        (BASE + "  stoke: I", "Did you mean image.stokes"),
        (BASE + "weighting: {robsut: 0}", "Did you mean weighting.robust"),
        (BASE.replace("4arcsec", "4"), "image.cell.*no unit"),
        (BASE.replace("4arcsec", "4,5arcsec"), "ambiguous"),
        (BASE.replace("4arcsec", "1 500mas"), "ambiguous"),
        (BASE.replace("4arcsec", "4 -2arcsec"), "not a unit"),
        (BASE.replace("600", "-600"), "image.size"),
        (BASE.replace("600", "10:00"), "image.size"),
        (BASE.replace("café", "*"), "quotes round a glob"),
        (BASE.replace("  ", "\t"), "tabs"),
        (BASE + "---\n" + BASE, "second YAML document"),
        ("ms: " + "[" * 100_000, "nest"),
        ("ms: " + "[" * 30 + "]" * 30, "nest more than"),
        ("ms: &a [*a]", "unknown alias"),
        (LAUGHS, "aliases written out"),
        ("#" * (2 << 20), "over 1 MiB"),
        ("\x01\x02", "not a text file"),
        ("obs.ms", "facetflow init"),
        ("", "(?s)ms: missing.*image.size: missing.*image.cell: missing"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals_name_the_file_and_the_cause(text, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(text)
    assert "my.yaml" in str(refusal.value)


def test_overrides():
    options = load(
        BASE + "solutions: a.h5\nweighting: {scheme: natural}",
        *["Image.Size=[64, 32]", "output=a #b: c", "solutions.1.file=b.h5", "weighting.scheme="],
    )
    assert (options.image.size, options.output, options.weighting.scheme) == ((64, 32), "a #b: c", "briggs")
    assert [entry.file for entry in options.solutions] == [("a.h5",), ("b.h5",)]


def test_a_run_from_overrides_alone_equals_the_file_and_the_mapping():
    mapping = {"ms": Path("café.ms"), "image": {"size": 600, "cell": "1deg"}}
    alone = load_config(None, ["ms=café.ms", "image.size=600", 'image.cell=4"'])
    assert alone == load(BASE) == parse_config(mapping, ["image.cell=4asec"])
    assert mapping["image"]["cell"] == "1deg"


@pytest.mark.parametrize("override", ["image.size", "=3", "image.size.x=3", "solutions.5.file=a", "imag.size=3"])
def test_bad_overrides(override):
    with pytest.raises(InputError, match="--set"):
        load(BASE, override)


def folders(*names):
    for name in names:
        Path(name).mkdir(parents=True)
    return [Path(name) for name in names]


def test_an_existing_path_is_never_a_glob():
    literal, first, second = folders("a[12].ms", "a1.ms", "a2.ms")
    assert resolve_ms(["a[12].ms"]) == [literal]
    assert resolve_ms(["a[21].ms"]) == [first, second]


def test_a_set_named_twice_is_used_once():
    first, second = folders("a.ms", "b.ms")
    Path("link").symlink_to("b.ms")
    assert resolve_ms(["b.ms", "*.ms", "link"]) == [second, first]
    assert "more than once" in log.record.warnings[0]


def test_lists():
    expected = folders("a #1, b.ms", "c d.ms", "e.ms", "f.ms", "data/g.ms")
    text = '# night 1\r\na #1, b.ms\r\n\r\n "c d.ms"  # good\r\ne.ms; f.ms/\r\ng.ms'
    Path("data/sets.TXT").write_text(text, encoding="utf-16")
    assert resolve_ms(["data/sets.TXT"]) == expected


def test_every_missing_set_is_named():
    Path("sets.txt").write_text("\ngone.ms\n")
    Path("obs.tar").touch()
    with pytest.raises(InputError, match=r"(?s)line 2.*gone.ms does not exist.*matches x\*.ms.*obs.tar is a file"):
        resolve_ms(["sets.txt", "x*.ms", "obs.tar"])
    Path("sets.txt").write_text("# none\n")
    with pytest.raises(InputError, match="names no Measurement Set"):
        resolve_ms(["sets.txt"])
