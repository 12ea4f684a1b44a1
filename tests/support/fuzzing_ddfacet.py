"""DDFacet's command line, its list of shifts and the DicoModel, as targets for fuzzing."""

import copy
import io
import pickle
import pickletools
import re

import numpy as np

from facetflow.stages.core.maths.geometry import Direction
from facetflow.stages.core.sky.read import read_sky
from facetflow.workflow.frontends.ddfacet.command_line import read_command_line
from facetflow.workflow.frontends.ddfacet.defaults import parset_text, typed_settings
from facetflow.workflow.frontends.ddfacet.facet_files import read_shifts
from facetflow.workflow.frontends.ddfacet.parset import config_text
from facetflow.workflow.frontends.ddfacet.request import read_request
from facetflow.workflow.settings.config import parse_config
from facetflow.workflow.settings.config_yaml import parse_yaml
from support.dico_models import EXAMPLES

DICO_MODEL = "image.DicoModel"
_ODD_VALUES = [
    *(None, True, 0, -1, 64, 10**6, 2**63, 1e-320, 1e308, np.nan, np.inf, "", "SSD", "IQUV", b"I", [], {}, (), [[1]]),
    *(np.zeros(0), np.zeros(()), np.ones((2, 3, 4)), np.full(2, 3e38, "f4"), np.ones(2, complex), np.ones(3, bool)),
    *(print, np.array(["a"]), (1, 2), (0.5, 1), ["12:00:00", "95:00:00"]),
]


def _command_line(path):
    """One word to a line. A stray word names a parset, so none may lead out of the scratch folder."""
    words = [line for line in path.read_bytes().decode(errors="surrogateescape").split("\n") if line]
    request = read_request(read_command_line([re.sub(r"/|\.\.", "_", word) for word in words]))
    try:
        parse_config(parse_yaml(config_text(request.translation, ""), "the translation"))
    except Exception as error:
        raise AssertionError(f"the translation is not a valid config: {error}") from None
    return parset_text(request.entries), typed_settings(request.entries)


def _dico_model(path):
    sky = read_sky(path, Direction(2.0, 0.7))
    assert np.isfinite(sky.radec).all()
    assert np.isfinite(sky.spectra(np.array([1.2e8, 1.6e8]))).all()


PARSERS = {"ddf.txt": _command_line, "shifts.txt": lambda path: read_shifts(path).tolist(), DICO_MODEL: _dico_model}


def damaged_dico_model(random):
    """With a few odd values, or else a few instructions or bytes out of place."""
    model, protocol = copy.deepcopy(random.choice(list(EXAMPLES.values()))[0]), random.randrange(6)
    if random.random() < 0.6:
        for _ in range(random.choice([1, 1, 2, 3])):
            holder, key = random.choice(list(_places(model)))
            if isinstance(holder, dict) and random.random() < 0.2:
                holder[random.choice([(-1, 3), (0.5, 1), (3,), 7, "x", None, (2**63, 0)])] = holder.pop(key)
            else:
                holder[key] = copy.deepcopy(random.choice(_ODD_VALUES))
        return pickle.dumps(model, protocol)
    data = pickle.dumps(model, protocol)
    starts = [start for *_, start in pickletools.genops(io.BytesIO(data))]
    parts = [data[start:end] for start, end in zip(starts, [*starts[1:], None])]
    for _ in range(random.choice([1, 1, 2, 5])):
        place, other = random.randrange(len(parts)), random.randrange(len(parts))
        replacement = random.choice([parts[other : other + random.choice([0, 1, 1, 8])], [random.randbytes(1)]])
        parts[place : place + random.choice([0, 1, 1, 3])] = replacement
    return b"".join(parts)


def _places(holder):
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _places(holder[key])
