import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from facetflow.workflow.docgen.reference import config_schema, generated_files
from facetflow.workflow.settings.config import load_config

ROOT = Path(__file__).parents[2]


def test_generated_files_are_up_to_date():
    stale = [name for name, text in generated_files().items() if (ROOT / name).read_text(encoding="utf-8") != text]
    assert not stale, "run `make docs`"


@pytest.mark.parametrize("name", ["config", "lofar", "dish"])
def test_example_configs_are_valid_for_the_program_and_the_schema(name):
    path = ROOT / "config" / f"{name}.yaml"
    values = yaml.safe_load(path.read_text())
    assert load_config(path).image.size == (values["image"]["size"],) * 2
    jsonschema.validate(values, json.loads(json.dumps(config_schema())))


@pytest.mark.parametrize("values", [{"ms": "a.ms"}, {"ms": "a.ms", "image": {"size": 64, "cell": "1deg", "sise": 3}}])
def test_the_schema_refuses_missing_and_unknown_keys(values):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(values, config_schema())
