"""The inner loops of the minor cycle, built once for each instruction set. `stages/deconvolve` drives them.

A component is an elliptical Gaussian at any position; a point is one of no size. Lengths are in pixels, and the
eight lanes of a vector are always eight neighbouring pixels of one row.
"""

cimport cython
from libc.math cimport INFINITY, atan2, ceil, cos, exp, fabs, floor, log, sin, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free, qsort
from libc.string cimport memcmp, memcpy, memset

import numpy as np

cdef extern from "vector.h" nogil:
    # Declared as float so that Cython lets arithmetic through; the C compiler sees a vector.
    ctypedef float vf
    vf splat(float)
    vf load(const float *)
    void store(float *, vf)
    vf larger(vf, vf)
    vf one_if_positive(vf)
    float total(vf)
    vf decay(vf)
    unsigned flush_denormals()
    void restore_denormals(unsigned)

include "planes.pyx"
include "gaussians.pyx"
include "tableau.pyx"
include "island.pyx"
include "search.pyx"
include "step.pyx"
include "spectra.pyx"
include "solve.pyx"
include "pursuit.pyx"
include "grouping.pyx"
