# Time and bandwidth smearing: how far a baseline moves during a sample, and the mean of a fringe over that.

cdef inline double dot(const double *a, const double *b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef inline void baseline_drift(const double *uvw, const double *spin, double seconds, double *drift) noexcept nogil:
    """How far the Earth's turning moves a baseline in so many seconds."""
    drift[0] = (spin[1] * uvw[2] - spin[2] * uvw[1]) * seconds
    drift[1] = (spin[2] * uvw[0] - spin[0] * uvw[2]) * seconds
    drift[2] = (spin[0] * uvw[1] - spin[1] * uvw[0]) * seconds


@cython.final
cdef class _Quadrature:
    """The mean of a fringe over [-1/2, 1/2], by Gauss-Legendre rules on equal panels."""

    cdef const double[::1] largest_turns  # the most turns across a panel that 1, 2, ... points can take
    cdef const double[:, :, ::1] rules  # (points - 1, position or weight, point) on [0, 1]
    cdef int order, panels

    def __init__(self, smearing):
        self.largest_turns, self.rules = smearing.largest_turns, smearing.rules
        points = len(smearing.largest_turns)
        require(points > 0 and smearing.rules.shape == (points, 2, points), "a rule for each number of points")

    cdef inline int choose(self, double turns) noexcept nogil:
        self.panels = max(1, <int>ceil(turns / self.largest_turns[self.largest_turns.shape[0] - 1]))
        self.order = 1
        while self.order < self.largest_turns.shape[0] and self.largest_turns[self.order - 1] * self.panels < turns:
            self.order += 1
        return self.order * self.panels

    cdef inline double position(self, int point) noexcept nogil:
        return (point // self.order + self.rules[self.order - 1, 0, point % self.order]) / self.panels - 0.5

    cdef inline double weight(self, int point) noexcept nogil:
        return self.rules[self.order - 1, 1, point % self.order] / self.panels
