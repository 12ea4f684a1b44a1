# Nodes to samples: the adjoint of averaging. A lane is one patch of the group, until they are summed.

cdef inline void interpolate_four(const cvf *values, Py_ssize_t stride, const float *weights, int across, int along,
                                  int n, cvf *out) noexcept nogil:
    """out[i] = sum over k < n of weights[i * across + k] values[k * stride + i * along], for i < 4."""
    cdef cvf sums[4]
    cdef int i, k
    for i in range(4):
        sums[i] = complex_of(splat(0), splat(0))
    for k in range(n):
        for i in range(4):
            sums[i] = add(sums[i], scaled(values[k * stride + i * along], splat(weights[i * across + k])))
    for i in range(4):
        out[i] = sums[i]


cdef inline void unrotate(const cvf *samples, const cvf *gains, const int *cell, const Phasors *phasors, int runs,
                          bint even, bint gains_per_run, float *totals) noexcept nogil:
    """totals = the sum over the lanes of gains samples exp(+2 pi i b . s nu / c). Called with constants."""
    cdef cvf seen[RUN]
    cdef int run, k
    for run in range(runs):
        run_phasors(phasors, run, even, gains + cell[RUN * run] if gains_per_run else NULL, seen)
        for k in range(RUN):
            seen[k] = times(samples[RUN * run + k], seen[k])
            if not gains_per_run:
                seen[k] = times(seen[k], gains[cell[RUN * run + k]])
        store(totals + 2 * RUN * run, totals_of_four(seen))
        store(totals + 2 * RUN * run + LANES, totals_of_four(seen + 4))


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
    cdef int terms = len(targets), term, c, k, n, first_node, piece, per_piece
    cdef _Averager averager = _Averager(nodes, chunk, table, pauli, terms, centres, node_values)
    cdef _Mueller mueller = averager.mueller
    cdef _Rows out = _Rows(targets, nodes.n_rows, averager.channels, True)
    cdef int channels = averager.channels, runs = (channels + RUN - 1) // RUN
    cdef int cell[MAX_CHANNELS]
    cdef cvf column[4 * MAX_CHANNELS]
    # Work goes four or eight at a time, so these have room to overrun.
    cdef cvf values[MAX_NODES * MAX_CHANNELS + 4]
    cdef cvf at_row[MAX_CHANNELS + 4]
    cdef cvf samples[MAX_CHANNELS + 4]
    cdef float totals[4][2 * MAX_CHANNELS]
    cdef float time_weights[MAX_NODES]
    cdef Phasors phasors
    cdef Layout layout
    cdef cvf *smooth
    cdef float *target
    cdef Py_ssize_t span, row, count
    with nogil:
        memset(values, 0, sizeof(values))
        memset(at_row, 0, sizeof(at_row))
        memset(samples, 0, sizeof(samples))
        memset(&phasors, 0, sizeof(phasors))
        for c in range(MAX_CHANNELS):
            cell[c] = mueller.cell[min(c, channels - 1)]
        for span in range(nodes.n_spans):
            layout = averager.layout(span)
            count, per_piece = nodes.spans[span, TIME_NODES] * layout.size, layout.size // layout.pieces
            collect(node_values, 2 * nodes.spans[span, FIRST_NODE], 2 * count, sign, <float *>values)
            for row in range(nodes.spans[span, FIRST_ROW], nodes.spans[span, FIRST_ROW] + nodes.spans[span, ROWS]):
                for term in range(terms):
                    prefetch(out.row(term, row), 2 * channels)
                n = averager.time_weights(span, row, time_weights, &first_node)
                for k in range(0, layout.size, 4):
                    interpolate_four(values + first_node * layout.size + k, layout.size, time_weights, 0, 1, n,
                                     at_row + k)
                smooth = &at_row[0] if layout.identity else &samples[0]
                for piece in range(0 if layout.identity else layout.pieces):
                    for c in range(channels * piece // layout.pieces, channels * (piece + 1) // layout.pieces, 4):
                        interpolate_four(at_row + piece * per_piece, 1, layout.weights + c * MAX_NODES, MAX_NODES, 0,
                                         per_piece, samples + c)
                if not mueller.holds(row):
                    mueller.update(row, column)
                averager.rotation(row, &phasors)
                for term in range(terms):
                    if not averager.even:
                        unrotate(smooth, column + term * MAX_CHANNELS, cell, &phasors, runs, False, False, totals[term])
                    elif averager.gains == GAINS_PER_RUN:
                        unrotate(smooth, column, cell, &phasors, runs, True, True, totals[term])
                    else:
                        unrotate(smooth, column + term * MAX_CHANNELS, cell, &phasors, runs, True, False, totals[term])
                for term in range(terms):
                    target = out.row(term, row)
                    for k in range(2 * channels):
                        target[k] += totals[term][k]
