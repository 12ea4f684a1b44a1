cimport cython
from libc.math cimport M_PI, ceil, copysign, fabs, fabsf, sqrt, sqrtf
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

import numpy as np

cdef extern from "vector.h" nogil:
    # Declared as float so that Cython lets arithmetic through; the C compiler sees a vector.
    ctypedef float vf
    ctypedef struct cvf:
        vf re
        vf im

    vf splat(float)
    vf halves(const float *, const float *)
    vf repeat4(float, float, float, float)
    vf alternate_pairs(const float *, const float *)
    float lane(vf, int)
    vf load(const float *)
    vf in_register(vf)
    vf load_doubled(const float *)
    void prefetch(const float *, int)
    void store(float *, vf)
    vf larger(vf, vf)
    vf one_if_positive(vf)
    bint all_at_most(vf, vf)
    unsigned changes(const int32_t *)
    int trailing_zeros "__builtin_ctzll"(uint64_t)
    float total(vf)
    cvf complex_of(vf, vf)
    cvf add(cvf, cvf)
    cvf subtract(cvf, cvf)
    cvf scaled(cvf, vf)
    cvf times_i(cvf)
    cvf times(cvf, cvf)
    cvf times_conj(cvf, cvf)
    cvf add_times_conj(cvf, cvf, cvf)
    vf norm(cvf)
    vf totals_of_four(const cvf *)
    void transpose_to_rows(const vf *, float *, Py_ssize_t, int)
    double nearest(double)
    cvf phasor(vf)
    vf part_turns(const double *, double)
    cvf phasor_of_doubles(const double *, double)
    vf sinc(vf)
    vf decay(vf)
    unsigned flush_denormals()
    void restore_denormals(unsigned)
    int has_avx2()

cpdef enum:
    LANES = 8  # floats in a vf. A loop that steps by it spells the 8, which Cython needs to make a C loop.
