# Cuts each baseline's track into spans, and places the nodes from which a span can be interpolated.
#
# When a span is tried, a lane is one of eight trial sources round the tiles' edge.

cdef enum:  # columns of the table of spans
    FIRST_ROW, ROWS, TIME_NODES, LAYOUT, FIRST_TIME_NODE, FIRST_NODE, SPAN_COLUMNS

cdef enum:
    GAP = 8  # a step this many times a row's interval ends a track
    OVERRUN = 3  # nodes are listed four at a time, so their wavenumbers are followed by this many zeros


@cython.final
cdef class Nodes:
    """The spans of one chunk of data for one group of tiles.

    Node (j, k) of a span is at `uvw[FIRST_TIME_NODE + j]` and the k-th frequency of the span's layout; its value is
    number `FIRST_NODE + j * size + k`. A span with as many time nodes as rows is not averaged in time.
    """

    cdef readonly object channels
    cdef readonly Py_ssize_t count
    cdef readonly double largest_u, largest_v, largest_w  # in size, metres
    cdef Py_ssize_t n_rows, n_spans, n_times
    cdef int64_t[:, ::1] spans
    cdef double[:, ::1] uvw
    cdef float[::1] interval  # per span
    cdef int32_t[::1] grid_order  # of the spans, such that neighbours meet the same cells while those are in cache
    cdef const float[:, :, ::1] table
    cdef const double[:, ::1] positions  # (nodes, node) from 0 to 1 along a span
    cdef const int32_t[:, ::1] layouts  # first node, nodes, pieces
    cdef const double[::1] wavenumbers  # frequency / c at the nodes of every layout
    cdef const double[::1] widths  # likewise

    @property
    def nbytes(self):
        return self.spans.nbytes + self.uvw.nbytes + self.interval.nbytes + self.grid_order.nbytes

    @property
    def mean_nodes_per_piece(self):
        """Of the frequency axis, over the rows; the work of averaging grows with it."""
        spans, layouts = np.asarray(self.spans), np.asarray(self.layouts)
        return np.average((layouts[:, 1] / layouts[:, 2])[spans[:, LAYOUT]], weights=spans[:, ROWS])

    def time_nodes(self, const double[::1] time not None):
        """uvw and the time of every time node, and the first row of its span. `time` is that of the chunk's rows."""
        require(time.shape[0] == self.n_rows, "the chunk for which the nodes were planned")
        result = np.asarray(self.uvw), np.empty(self.n_times), np.empty(self.n_times, np.int64)
        cdef double[::1] times = result[1]
        cdef int64_t[::1] first_rows = result[2]
        cdef Py_ssize_t span, first, rows, node, n, j
        with nogil:
            for span in range(self.n_spans):
                first, rows, n = self.spans[span, FIRST_ROW], self.spans[span, ROWS], self.spans[span, TIME_NODES]
                for j in range(n):
                    node = self.spans[span, FIRST_TIME_NODE] + j
                    first_rows[node] = first
                    if n == rows:
                        times[node] = time[first + j]
                    else:
                        times[node] = time[first] + self.positions[n, j] * (time[first + rows - 1] - time[first])
        return result

    cdef inline int size(self, Py_ssize_t span) noexcept nogil:
        return self.layouts[self.spans[span, LAYOUT], 1]

    cdef inline int first_frequency(self, Py_ssize_t span) noexcept nogil:
        return self.layouts[self.spans[span, LAYOUT], 0]

    cdef inline void prefetch(self, Py_ssize_t position, const float *values) noexcept nogil:
        """What the spans after this one in `grid_order` will need. That order jumps about in memory."""
        if position + 2 >= self.n_spans:
            return
        cdef Py_ssize_t span = self.grid_order[position + 1], n = self.spans[span, TIME_NODES]
        prefetch(<const float *>&self.spans[self.grid_order[position + 2], 0], 32)
        prefetch(<const float *>&self.uvw[self.spans[span, FIRST_TIME_NODE], 0], 6 * n)
        if values:
            prefetch(values + 2 * self.spans[span, FIRST_NODE], 2 * n * self.size(span))

    cdef inline void time_weights(self, int n, double position, float *weights) noexcept nogil:
        """The weights of n nodes for a sample at `position`, from 0 to 1, by quadratic look-up."""
        cdef int steps = self.table.shape[1] - 1
        cdef int at = min(max(<int>(position * steps + 0.5), 1), steps - 1)
        cdef float x = position * steps - at
        cdef vf before = splat(x * (x - 1) / 2), here = splat(1 - x * x), after = splat(x * (x + 1) / 2)
        cdef const float *row = &self.table[n, at, 0]
        cdef int k
        for k in range(0, n, 8):
            store(weights + k, before * load(row + k - MAX_NODES) + here * load(row + k)
                  + after * load(row + k + MAX_NODES))


@cython.final
cdef class _Planner:
    cdef Nodes nodes
    cdef const double[:, ::1] uvw
    cdef const double[::1] time
    cdef const double[::1] interval
    cdef const double[::1] half_phases
    cdef const double[::1] layout_delays
    cdef double half_l, half_m, half_n, radius, top_wavenumber
    cdef float tolerance
    cdef float probes[3][LANES]  # offsets from a tile's centre, in turns per metre

    cdef inline double delay(self, double u, double v, double w) noexcept nogil:
        """A bound on (u, v, w) . (dl, dm, dn) over the tiles."""
        cdef double across = min(fabs(u) * self.half_l + fabs(v) * self.half_m, sqrt(u * u + v * v) * self.radius)
        return across + fabs(w) * self.half_n

    cdef double half_phase(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """Half the phase, in radians, that a source in the tiles can turn through along these rows."""
        cdef Py_ssize_t stride = max(1, (end - first) // 4), row = first, after
        cdef double path = 0
        while row < end - 1:
            after = min(row + stride, end - 1)
            path += self.delay(self.uvw[after, 0] - self.uvw[row, 0], self.uvw[after, 1] - self.uvw[row, 1],
                               self.uvw[after, 2] - self.uvw[row, 2])
            row = after
        return M_PI * self.top_wavenumber * path

    cdef void place_nodes(self, Py_ssize_t first, Py_ssize_t end, int n) noexcept nogil:
        """uvw at the nodes, by cubic interpolation between the nearest rows."""
        cdef int order = min(4, end - first), j, a, b, axis
        cdef Py_ssize_t row = first, start
        cdef double at, top, bottom
        cdef double *node
        for j in range(n):
            at = self.nodes.positions[n, j] * (self.time[end - 1] - self.time[first])
            while row < end - 1 and self.time[row + 1] - self.time[first] < at:
                row += 1
            start = min(max(row - 1, first), end - order)
            node = &self.nodes.uvw[self.nodes.n_times + j, 0]
            node[0] = node[1] = node[2] = 0
            for a in range(order):
                top = bottom = 1
                for b in range(order):
                    if b != a:
                        top *= at - (self.time[start + b] - self.time[first])
                        bottom *= self.time[start + a] - self.time[start + b]
                for axis in range(3):
                    node[axis] += top / bottom * self.uvw[start + a, axis]

    cdef inline cvf fringe(self, const double *uvw, const double *origin) noexcept nogil:
        return phasor(splat(uvw[0] - origin[0]) * load(self.probes[0])
                      + splat(uvw[1] - origin[1]) * load(self.probes[1])
                      + splat(uvw[2] - origin[2]) * load(self.probes[2]))

    cdef bint interpolates(self, Py_ssize_t first, Py_ssize_t end, int n) noexcept nogil:
        """Tries the nodes on sources round the tiles' edge, which catches curved, noisy and broken tracks."""
        cdef cvf at_nodes[MAX_NODES]
        cdef float weights[MAX_NODES]
        cdef const double *origin = &self.uvw[(first + end) // 2, 0]
        cdef double per_second = 1 / (self.time[end - 1] - self.time[first])
        cdef vf allowed = splat(self.tolerance * self.tolerance)
        cdef cvf error
        cdef Py_ssize_t row
        cdef int j
        for j in range(n):
            at_nodes[j] = self.fringe(&self.nodes.uvw[self.nodes.n_times + j, 0], origin)
        for row in range(first, end):
            self.nodes.time_weights(n, (self.time[row] - self.time[first]) * per_second, weights)
            error = self.fringe(&self.uvw[row, 0], origin)
            for j in range(n):
                error = subtract(error, scaled(at_nodes[j], splat(weights[j])))
            if not all_at_most(norm(error), allowed):
                return False
        return True

    cdef void keep(self, Py_ssize_t first, Py_ssize_t end, int n) noexcept nogil:
        cdef int64_t *span = &self.nodes.spans[self.nodes.n_spans, 0]
        cdef const double *node
        cdef double longest = 0
        cdef int j, layout = 0
        for j in range(n):
            node = &self.nodes.uvw[self.nodes.n_times + j, 0]
            longest = max(longest, self.delay(node[0], node[1], node[2]))
            self.nodes.largest_u = max(self.nodes.largest_u, fabs(node[0]))
            self.nodes.largest_v = max(self.nodes.largest_v, fabs(node[1]))
            self.nodes.largest_w = max(self.nodes.largest_w, fabs(node[2]))
        while self.layout_delays[layout] < longest:  # the last layout is the channels, which take any delay
            layout += 1
        span[<int>FIRST_ROW], span[<int>ROWS], span[<int>TIME_NODES], span[<int>LAYOUT] = first, end - first, n, layout
        span[<int>FIRST_TIME_NODE], span[<int>FIRST_NODE] = self.nodes.n_times, self.nodes.count
        self.nodes.interval[self.nodes.n_spans] = self.interval[first]
        self.nodes.n_spans += 1
        self.nodes.n_times += n
        self.nodes.count += n * self.nodes.layouts[layout, 1]

    cdef void fit(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        cdef Py_ssize_t rows = end - first, pieces, piece, row
        cdef double x = self.half_phase(first, end)
        cdef int fewest = 1, n, axis
        while fewest <= MAX_NODES and self.half_phases[fewest] < x:
            fewest += 1
        if rows <= MAX_SPAN_ROWS:
            for n in range(fewest, min(fewest + 3, MAX_NODES + 1, rows)):
                self.place_nodes(first, end, n)
                if self.interpolates(first, end, n):
                    self.keep(first, end, n)
                    return
        if rows <= MAX_NODES:
            for row in range(rows):
                for axis in range(3):
                    self.nodes.uvw[self.nodes.n_times + row, axis] = self.uvw[first + row, axis]
            self.keep(first, end, rows)
            return
        pieces = <Py_ssize_t>min(ceil(1.03 * x / self.half_phases[<int>MAX_NODES]), ceil(rows / <double>MAX_NODES))
        pieces = max(2, pieces, (rows + MAX_SPAN_ROWS - 1) // MAX_SPAN_ROWS)
        for piece in range(pieces):
            self.fit(first + rows * piece // pieces, first + rows * (piece + 1) // pieces)


cdef int require_layouts(channels, rule) except -1:
    cdef Py_ssize_t count = len(channels.wavenumbers), layouts = len(channels.layouts)
    require(1 <= count <= MAX_CHANNELS, f"1 to {MAX_CHANNELS} channels, not {count}")
    require(rule.half_phases.shape == (MAX_NODES + 1,) and rule.positions.shape == (MAX_NODES + 1, MAX_NODES)
            and rule.table.shape[::2] == rule.positions.shape and rule.table.shape[1] > 2, "a rule for MAX_NODES nodes")
    require(channels.weights.shape == (layouts, count + 3, MAX_NODES) and channels.largest_delays.shape == (layouts,)
            and channels.folded_weights.shape in (channels.weights.shape, (0, count + 3, MAX_NODES))
            and channels.node_widths.shape == channels.node_wavenumbers.shape, "weights and nodes for every layout")
    require(layouts > 0 and channels.largest_delays[layouts - 1] == np.inf
            and channels.layouts[layouts - 1, 1] == count, "a last layout that keeps the channels")
    for first, size, pieces in channels.layouts[:layouts - 1].tolist():
        require(0 < pieces <= size <= min(count, pieces * MAX_NODES), "at most MAX_NODES nodes in a piece")
        require(0 <= first <= len(channels.node_wavenumbers) - size, "every layout's nodes")
    return require(channels.layouts[layouts - 1, 0] + count == len(channels.node_wavenumbers), "every layout's nodes")


cdef object uv_regions(Nodes nodes):
    """For each span, the place of its middle on half of the uv plane, as a step along a Z-order curve."""
    result = np.empty(nodes.n_spans, np.uint16)
    cdef uint16_t[::1] regions = result
    cdef double scale = 127 / max(nodes.largest_u, nodes.largest_v, 1e-30)
    cdef const double *middle
    cdef Py_ssize_t span
    cdef int row, column, bit, region
    with nogil:
        for span in range(nodes.n_spans):
            middle = &nodes.uvw[nodes.spans[span, FIRST_TIME_NODE] + nodes.spans[span, TIME_NODES] // 2, 0]
            row, column = <int>(fabs(middle[0]) * scale), <int>(copysign(scale, middle[0]) * middle[1] + 128)
            region = 0
            for bit in range(8):
                region |= ((row >> bit & 1) << 2 * bit + 1) | ((column >> bit & 1) << 2 * bit)
            regions[span] = region
    return result


def find_tracks(chunk, bint smearing):
    """(row,) int64: the same number for the rows of one baseline between two gaps; -1 for rows that are not usable."""
    cdef const int32_t[::1] antenna1 = chunk.antenna1, antenna2 = chunk.antenna2
    cdef const uint8_t[::1] usable = chunk.usable.view(np.uint8)
    cdef const double[::1] time = chunk.time, interval = chunk.interval
    cdef Py_ssize_t rows = time.shape[0], first = 0, row
    cdef double step, longest_step = 0
    require(antenna1.shape[0] == antenna2.shape[0] == usable.shape[0] == interval.shape[0] == rows,
            "antennas and an interval for each row")
    result = np.empty(rows, np.int64)
    cdef int64_t[::1] tracks = result
    with nogil:
        for row in range(rows):
            if row > first:
                step = time[row] - time[row - 1]
                if row == first + 1:  # not every writer fills INTERVAL
                    longest_step = GAP * (interval[row] if interval[row] > 0 else step)
                if not (usable[row] and usable[first] and 0 < step <= longest_step
                        and antenna1[row] == antenna1[first] and antenna2[row] == antenna2[first]
                        and not (smearing and interval[row] != interval[first])):
                    first = row
            tracks[row] = first if usable[row] else -1
    return result


def plan_nodes(chunk, const int64_t[::1] tracks not None, channels, rule, extent):
    """The Nodes of `chunk` for tiles of this extent. The rows of a span have one number in `tracks`, which is not
    negative, and rising times.
    """
    cdef Py_ssize_t rows = len(chunk.time), first = 0, row
    cdef int axis, k

    require(chunk.uvw.shape == (rows, 3) and tracks.shape[0] == len(chunk.interval) == rows,
            "uvw, a track and an interval for each row")
    require(extent.probes.shape == (LANES, 3), "a trial source for each lane")
    require_layouts(channels, rule)

    cdef Nodes nodes = Nodes()
    nodes.channels, nodes.table, nodes.positions, nodes.n_rows = channels, rule.table, rule.positions, rows
    nodes.layouts, nodes.widths = channels.layouts, channels.node_widths
    nodes.wavenumbers = np.concatenate([channels.node_wavenumbers, np.zeros(OVERRUN)])[:-OVERRUN]
    spans, uvw = np.empty((rows, SPAN_COLUMNS), np.int64), np.empty((rows, 3))
    interval = np.empty(rows, np.float32)
    nodes.spans, nodes.uvw, nodes.interval = spans, uvw, interval

    cdef _Planner planner = _Planner()
    planner.nodes, planner.uvw, planner.time, planner.interval = nodes, chunk.uvw, chunk.time, chunk.interval
    planner.half_phases, planner.tolerance = rule.half_phases, rule.acceptance
    planner.layout_delays = channels.largest_delays
    planner.top_wavenumber = channels.wavenumbers[len(channels.wavenumbers) - 1]
    planner.half_l, planner.half_m, planner.half_n, planner.radius = extent.l, extent.m, extent.n, extent.radius
    cdef const double[:, ::1] probes = extent.probes
    for axis in range(3):
        for k in range(LANES):
            planner.probes[axis][k] = probes[k, axis] * planner.top_wavenumber

    with nogil:
        for row in range(1, rows + 1):
            if row == rows or tracks[row] != tracks[first] or not planner.time[row] > planner.time[row - 1]:
                if tracks[first] >= 0:
                    planner.fit(first, row)
                first = row
    require(nodes.count < 2 ** 30, "a chunk with fewer samples")
    nodes.spans, nodes.interval = spans[:nodes.n_spans].copy(), interval[:nodes.n_spans].copy()
    nodes.uvw = uvw[:nodes.n_times].copy()
    nodes.grid_order = np.argsort(uv_regions(nodes), kind="stable").astype(np.int32)
    return nodes
