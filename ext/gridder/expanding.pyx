# Nodes to samples: the adjoint of averaging. A lane is one patch of the group, until they are summed.

cdef enum:
    TOGETHER = 3  # rows that are interpolated at once, so that a node is loaded once for all of them
    ROW_ROOM = MAX_CHANNELS + 4  # work goes four or eight channels at a time, and may overrun


cdef void interpolate_rows(const vf *nodes, int count, int size, const float *weights, vf *rows) noexcept nogil:
    """rows[r] = sum over j < count of weights[r, j] nodes[j], for r < TOGETHER. A node has `size` vectors."""
    cdef vf sums[TOGETHER][4]
    cdef vf node
    cdef int first, j, r, k
    for first in range(0, size, 4):
        for r in range(TOGETHER):
            for k in range(4):
                sums[r][k] = splat(0)
        for j in range(count):
            for k in range(4):
                node = in_register(nodes[j * size + first + k])
                for r in range(TOGETHER):
                    sums[r][k] = sums[r][k] + splat(weights[r * MAX_NODES + j]) * node
        for r in range(TOGETHER):
            for k in range(4):
                rows[r * 2 * ROW_ROOM + first + k] = sums[r][k]


cdef inline void interpolate_channels(const cvf *nodes, int count, const float *weights, cvf *out) noexcept nogil:
    """out[i] = sum over k < count of weights[i, k] nodes[k], for i < 4."""
    cdef cvf sums[4]
    cdef int i, k
    for i in range(4):
        sums[i] = complex_of(splat(0), splat(0))
    for k in range(count):
        for i in range(4):
            sums[i] = add(sums[i], scaled(nodes[k], splat(weights[i * MAX_NODES + k])))
    for i in range(4):
        out[i] = sums[i]


cdef inline void unrotate_run(const cvf *samples, int terms, const cvf *column, const int *cell, const Phasors *phasors,
                              int run, int count, bint even, bint gains_per_run,
                              float totals[4][2 * MAX_CHANNELS]) noexcept nogil:
    cdef cvf turned[RUN]
    cdef cvf seen[4]
    cdef int first, c, k, term
    run_phasors(phasors, run, even, column + cell[RUN * run] if gains_per_run else NULL, turned)
    for first in range(0, count, 4):
        c = RUN * run + first
        for k in range(4):
            turned[first + k] = times(samples[c + k], turned[first + k])
        for term in range(terms):
            for k in range(4):
                seen[k] = turned[first + k]
                if not gains_per_run:
                    seen[k] = times(seen[k], column[term * MAX_CHANNELS + cell[c + k]])
            store(&totals[term][2 * c], totals_of_four(seen))


cdef inline void unrotate(const cvf *samples, int terms, const cvf *column, const int *cell, const Phasors *phasors,
                          int channels, bint even, bint gains_per_run,
                          float totals[4][2 * MAX_CHANNELS]) noexcept nogil:
    """totals = the sum over the lanes of M samples exp(+2 pi i b . s nu / c). Called with constants."""
    cdef int whole = (channels + RUN // 2 - 1) // RUN, run
    for run in range(whole):
        unrotate_run(samples, terms, column, cell, phasors, run, RUN, even, gains_per_run, totals)
    if whole * RUN < channels:
        unrotate_run(samples, terms, column, cell, phasors, whole, RUN // 2, even, gains_per_run, totals)


cdef inline void collect(const float[:, ::1] rows, Py_ssize_t first, Py_ssize_t count, float sign,
                         float *lanes) noexcept nogil:
    """So many floats of each row, times `sign`, with a lane for each row."""
    cdef Py_ssize_t whole = count // LANES * LANES, tile, k
    cdef vf eight[LANES]
    for k in range(0, whole, 8):
        for tile in range(LANES):
            eight[tile] = splat(sign) * load(&rows[tile, first + k]) if tile < rows.shape[0] else splat(0)
        transpose_to_rows(eight, lanes + k * LANES, LANES, LANES)
    for tile in range(rows.shape[0]):
        for k in range(whole, count):
            lanes[k * LANES + tile] = sign * rows[tile, first + k]


def add_prediction(Nodes nodes, chunk, targets, float sign, table, int pauli, centres, const float[:, ::1] node_values):
    """Adds sign M exp(+2 pi i b . s nu / c) times the interpolated `node_values`, over all tiles, to `targets`."""
    cdef int terms = len(targets), term, c, k, n, piece, per_piece
    cdef _Averager averager = _Averager(nodes, chunk, table, pauli, terms, centres, node_values)
    cdef _Mueller mueller = averager.mueller
    cdef _Rows out = _Rows(targets, nodes.n_rows, averager.channels, True)
    cdef int channels = averager.channels
    cdef int cell[MAX_CHANNELS]
    cdef cvf column[4 * MAX_CHANNELS]
    cdef cvf values[MAX_NODES * MAX_CHANNELS + 4]
    cdef cvf at_rows[TOGETHER][ROW_ROOM]
    cdef cvf samples[ROW_ROOM]
    cdef float totals[4][2 * MAX_CHANNELS]
    cdef float time_weights[TOGETHER][MAX_NODES]
    cdef Phasors phasors
    cdef Layout layout
    cdef cvf *at_row
    cdef cvf *smooth
    cdef float *target
    cdef Py_ssize_t span, row, first, end
    with nogil:
        memset(values, 0, sizeof(values))
        memset(at_rows, 0, sizeof(at_rows))
        memset(samples, 0, sizeof(samples))
        memset(&phasors, 0, sizeof(phasors))
        for c in range(MAX_CHANNELS):
            cell[c] = mueller.cell[min(c, channels - 1)]
        for span in range(nodes.n_spans):
            averager.layout(span, &layout)
            first, n = nodes.spans[span, FIRST_ROW], nodes.spans[span, TIME_NODES]
            end, per_piece = first + nodes.spans[span, ROWS], layout.size // layout.pieces
            collect(node_values, 2 * nodes.spans[span, FIRST_NODE], 2 * n * layout.size, sign, <float *>values)
            for row in range(first, end):
                for term in range(terms):
                    prefetch(out.row(term, row + AHEAD), 2 * channels)
                if n == end - first:
                    at_row = values + (row - first) * layout.size
                else:
                    at_row = at_rows[(row - first) % TOGETHER]
                if at_row == at_rows[0]:
                    for k in range(TOGETHER):
                        averager.time_weights(span, min(row + k, end - 1), time_weights[k])
                    interpolate_rows(<vf *>values, n, 2 * layout.size, time_weights[0], <vf *>at_rows)
                smooth = at_row if layout.identity else &samples[0]
                for piece in range(0 if layout.identity else layout.pieces):
                    for c in range(layout.edges[piece], layout.edges[piece + 1], 4):
                        interpolate_channels(at_row + piece * per_piece, per_piece, layout.weights + c * MAX_NODES,
                                             samples + c)
                if not mueller.holds(row):
                    mueller.update(row, column)
                averager.rotation(row, &phasors)
                if not averager.even:
                    unrotate(smooth, terms, column, cell, &phasors, channels, False, False, totals)
                elif averager.gains == GAINS_PER_RUN:
                    unrotate(smooth, 1, column, cell, &phasors, channels, True, True, totals)
                else:
                    unrotate(smooth, terms, column, cell, &phasors, channels, True, False, totals)
                for term in range(terms):
                    target = out.row(term, row)
                    for k in range(0, 2 * channels - 7, 8):
                        store(target + k, load(target + k) + load(&totals[term][k]))
                    for k in range(2 * (channels - channels % 4), 2 * channels):
                        target[k] += totals[term][k]
