"""What holds for every text format."""

import random
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from facetflow.stages.core.runtime.errors import InputError
from support.fuzzing import COMMAND_LINES, PARSERS, SAMPLES, damaged

FILES = [name for name in PARSERS if name not in COMMAND_LINES and (SAMPLES / name).exists()]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def parse(name, data):
    Path(name).write_bytes(data)
    return PARSERS[name](Path(name))


@pytest.mark.parametrize("name", FILES)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "  \n", "\n\n", "\n# caf\u00e9\n"]),
    space=st.sampled_from([" ", "\u00a0"]),
    last_end=st.booleans(),
)
def test_how_a_file_is_saved_changes_nothing(name, encoding, end, space, last_end):
    text = (SAMPLES / name).read_text()
    saved = (text if last_end else text.rstrip()).replace("\n", end).replace(" ", space).encode(encoding)
    assert parse(name, saved) == parse(name, text.encode())


@pytest.mark.parametrize("name", ["directions.txt", "directions.csv", "facets.reg", "sky.txt"])
def test_letter_case_changes_nothing(name):
    data = (SAMPLES / name).read_bytes()
    assert parse(name, data.upper()) == parse(name, data.lower()) == parse(name, data)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", PARSERS)
def test_damage_gives_a_result_or_an_input_error(name):
    chance, read = random.Random(0), 0
    for _ in range(100):
        with suppress(InputError):
            parse(name, damaged(name, chance))
            read += 1
    assert 0 < read < 100
