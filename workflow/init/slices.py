"""What `facetflow init` suggests for lines and for sources that vary."""

from collections.abc import Iterator, Sequence

import numpy as np

from facetflow.stages.core.formats.measurement_set import Description
from facetflow.stages.core.maths.geometry import SPEED_OF_LIGHT
from facetflow.stages.core.products.observed import channel_frequencies
from facetflow.workflow.settings.config_text import Setting


def slice_suggestions(sets: Sequence[Description]) -> Iterator[Setting]:
    first = sets[0].observation
    channels = np.unique(np.concatenate([channel_frequencies(one.observation) for one in sets]))
    if len(channels) > 1:
        speed = SPEED_OF_LIGHT * float(np.median(first.windows[0].widths / first.windows[0].frequencies))
        why = f"for lines: {len(channels)} channels of {speed / 1e3:.4g} km/s ({first.spectral_frame}), each on its own"
        yield Setting("image.mode", "cube", why, active=False)
    if len(first.times) > 1:
        yield Setting("image.intervals", "scan", "for flares: an image of each scan; or give a number", active=False)
