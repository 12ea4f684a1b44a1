"""The gridder's inner loops, built once for each instruction set. `facetflow.stages.core.gridding` drives them.

Samples are not gridded one by one. For eight tiles at a time, one in each vector lane, a span of one baseline's
samples is rotated to the tiles' centres and reduced to a few nodes; only the nodes meet the grid.
Each file says what its lanes hold. `gridder_baseline.pyi` gives the types; shapes are checked on entry.
"""

include "vector.pxi"
include "limits.pxi"
include "tracks.pyx"
include "mueller.pyx"
include "spans.pyx"
include "projection.pyx"
include "averaging.pyx"
include "expanding.pyx"
include "points.pyx"
include "spreading.pyx"
include "smearing.pyx"
include "gathering.pyx"
include "planes.pyx"
include "component_grid.pyx"
include "components.pyx"


def instruction_sets():
    """The variants that this CPU can run, slowest first."""
    return ["baseline"] + ["avx2"] * bool(has_avx2())
