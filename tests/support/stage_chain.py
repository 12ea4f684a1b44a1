"""The stages from ingest to a predicted column, called in this process."""

import json
from importlib import import_module

from facetflow.stages.core.runtime import log
from support.measurement_sets import get_column


def predict_column(ms, sky, off_image=False, **settings):
    """MODEL_DATA and every stage's warnings. `settings` are config keys, with an underscore for the first dot."""
    settings = {"image_size": 64, "image_cell": "50arcsec"} | settings
    vis, facets, jones = (ms.parent / f"chain_{name}.h5" for name in ("vis", "facets", "jones"))
    inputs = ["--visibilities", vis, "--facets", facets]
    warnings = []
    for name, words in {
        "ingest": ["--ms", ms, "--output", vis],
        "tessellate": ["--visibilities", vis, "--output", facets, *["--sky", sky] * off_image],
        "compute_jones": [*inputs, "--output", jones],
        "degrid_predict": [*inputs, "--jones", jones, "--model", sky, "--column", "MODEL_DATA"],
    }.items():
        main = import_module(f"facetflow.stages.{name}.cli").main
        for key, value in settings.items():
            if key.replace("_", ".", 1) in main.declared():
                text = json.dumps(value, default=str) if isinstance(value, dict | list) else value
                words.append(f"--{key.replace('_', '-')}={text}")
        assert main(words) == 0
        warnings += log.record.warnings
    return get_column(ms, "MODEL_DATA"), list(dict.fromkeys(warnings))
