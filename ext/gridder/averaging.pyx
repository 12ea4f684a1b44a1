# Samples to nodes, for eight tiles at a time, one in each lane.
#
#     node (j, k) = sum over rows r and channels c of a_j(t_r) a_k(nu_c) w M^H V exp(-2 pi i b . s nu_c / c)
#
# a are the interpolation weights in time and in frequency, and s is the tile's centre.

cdef inline cvf broadcast(const float *value) noexcept nogil:
    return complex_of(splat(value[0]), splat(value[1]))


cdef inline void project_some(const vf *samples, int count, int mirror, const float *weights, vf *sums, int n,
                              int parts) noexcept nogil:
    """sums[k] = sum over c of weights[c, k] samples[c], for k < n. Each value is `parts` vectors: real or complex.

    With `mirror` 1 or -1, the first half of the samples is taken, each plus or minus its mirror image.
    """
    cdef vf partial[12]
    cdef vf value[2]
    cdef vf weight
    cdef int c, k, part
    for k in range(n * parts):
        partial[k] = splat(0)
    for c in range((count + 1) // 2 if mirror else count):
        for part in range(parts):
            value[part] = samples[c * parts + part]
            if mirror > 0:
                value[part] = value[part] + samples[(count - 1 - c) * parts + part]
            elif mirror < 0:
                value[part] = value[part] - samples[(count - 1 - c) * parts + part]
        for k in range(n):
            weight = splat(weights[c * MAX_NODES + k])
            for part in range(parts):
                partial[k * parts + part] = partial[k * parts + part] + weight * value[part]
    for k in range(n * parts):
        sums[k] = partial[k]


cdef inline void project_piece(const vf *samples, int count, int mirror, const float *weights, vf *sums, int n,
                               int parts) noexcept nogil:
    cdef int now
    while n > 0:  # at most six at a time stay in registers; each count is a loop of its own
        now = n if n <= 6 else min(6, (n + 1) // 2)
        if now == 6:
            project_some(samples, count, mirror, weights, sums, 6, parts)
        elif now == 5:
            project_some(samples, count, mirror, weights, sums, 5, parts)
        elif now == 4:
            project_some(samples, count, mirror, weights, sums, 4, parts)
        elif now == 3:
            project_some(samples, count, mirror, weights, sums, 3, parts)
        elif now == 2:
            project_some(samples, count, mirror, weights, sums, 2, parts)
        else:
            project_some(samples, count, mirror, weights, sums, 1, parts)
        weights, sums, n = weights + now, sums + now * parts, n - now


cdef inline void project(const vf *samples, Layout *layout, vf *sums, int parts) noexcept nogil:
    """One row's channels reduced to its frequency nodes."""
    cdef int n = layout.size // layout.pieces, piece, first, count, k, part
    cdef vf even[MAX_NODES]
    cdef vf odd[MAX_NODES]
    cdef const float *weights
    if layout.identity:
        for k in range(layout.size * parts):
            sums[k] = samples[k]
        return
    for piece in range(layout.pieces):
        first = layout.channels * piece // layout.pieces
        count = layout.channels * (piece + 1) // layout.pieces - first
        if layout.folded:  # halves the multiplications
            weights = layout.folded + first * MAX_NODES
            project_piece(samples + first * parts, count, 1, weights, even, (n + 1) // 2, parts)
            project_piece(samples + first * parts, count, -1, weights + MAX_NODES // 2, odd, n // 2, parts)
            for part in range(parts):
                for k in range(n // 2):
                    sums[k * parts + part] = even[k * parts + part] + odd[k * parts + part]
                    sums[(n - 1 - k) * parts + part] = even[k * parts + part] - odd[k * parts + part]
                if n % 2:
                    sums[n // 2 * parts + part] = even[n // 2 * parts + part]
        else:
            project_piece(samples + first * parts, count, 0, layout.weights + first * MAX_NODES, sums, n, parts)
        sums += n * parts


cdef enum:
    QUEUE = 4  # rows added to the time nodes together, which saves loads and stores


cdef struct RowQueue:
    vf values[QUEUE][2 * MAX_CHANNELS]
    float weights[QUEUE][MAX_NODES]
    int length


cdef inline void drain(RowQueue *queue, int n, int size, vf *sums) noexcept nogil:
    """Adds the queued rows, of `size` vectors each, to n time nodes."""
    cdef vf weights[QUEUE]
    cdef vf value
    cdef int j, k, r
    for r in range(queue.length, QUEUE):
        memset(queue.values[r], 0, size * sizeof(vf))
        memset(queue.weights[r], 0, n * sizeof(float))
    for j in range(n):
        for r in range(QUEUE):
            weights[r] = splat(queue.weights[r][j])
        for k in range(size):
            value = sums[j * size + k]
            for r in range(QUEUE):
                value = value + weights[r] * queue.values[r][k]
            sums[j * size + k] = value
    queue.length = 0


cdef inline void add_row(_Averager averager, Py_ssize_t span, Py_ssize_t row, const vf *samples, Layout *layout,
                         RowQueue *queue, vf *sums, int parts) noexcept nogil:
    """Takes one row's rotated samples to the span's nodes. `sums` is complete after the span's last row."""
    cdef int size = layout.size * parts, first_node
    cdef int n = averager.time_weights(span, row, queue.weights[queue.length], &first_node)
    cdef bint averaged = averager.nodes.spans[span, TIME_NODES] < averager.nodes.spans[span, ROWS]
    cdef vf *target = &queue.values[queue.length][0] if averaged else sums + first_node * size
    project(samples, layout, target, parts)
    if averaged:
        queue.length += 1
        if queue.length == QUEUE or row + 1 == averager.nodes.spans[span, FIRST_ROW] + averager.nodes.spans[span, ROWS]:
            drain(queue, n, size, sums)


cdef inline void emit(const vf *sums, int count, int parts, float[:, ::1] out, Py_ssize_t first) noexcept nogil:
    cdef const float *source = <const float *>sums
    cdef float *target
    cdef Py_ssize_t tile, k, whole = count // 4 * 4 if parts == 2 else 0
    for k in range(0, whole, 4):
        transpose_to_rows(sums + 2 * k, &out[0, 2 * (first + k)], out.strides[0] // 4, out.shape[0])
    for tile in range(out.shape[0]):
        target = &out[tile, 2 * first]
        for k in range(whole, count):
            target[2 * k] = source[k * parts * LANES + tile]
            target[2 * k + 1] = source[(2 * k + 1) * LANES + tile] if parts == 2 else 0


cdef inline void rotate(float data[4][2 * MAX_CHANNELS], int terms, const cvf *column, const int *cell,
                        const Phasors *phasors, int runs, bint even, int gains, cvf *samples) noexcept nogil:
    """samples = M^H data exp(-2 pi i b . s nu / c). Called with constants, so that each case is a loop of its own."""
    cdef cvf phases[RUN]
    cdef cvf value
    cdef int run, k, c, term
    for run in range(runs):
        run_phasors(phasors, run, even, column + cell[RUN * run] if gains == GAINS_PER_RUN else NULL, phases)
        for k in range(RUN):
            c = RUN * run + k
            value = broadcast(&data[0][2 * c])
            if gains == GAINS_REAL:
                value = scaled(value, column[cell[c]].re)
            elif gains != GAINS_PER_RUN:
                value = times_conj(value, column[cell[c]])
            for term in range(1, terms):
                value = add(value, times_conj(broadcast(&data[term][2 * c]), column[term * MAX_CHANNELS + cell[c]]))
            samples[c] = times_conj(value, phases[k])


def average_data(Nodes nodes, chunk, values, float scale, table, int pauli, centres, float[:, ::1] out):
    """Node values of w M^H V exp(-2 pi i b . s nu / c), into `out`: (tile, node) complex64 seen as floats."""
    cdef int terms = len(values), term, c
    cdef _Averager averager = _Averager(nodes, chunk, table, pauli, terms, centres, out)
    cdef _Mueller mueller = averager.mueller
    cdef _Rows data = _Rows(values, nodes.n_rows, averager.channels, False)
    require_rows(chunk.weight, nodes.n_rows, averager.channels, np.float32)
    cdef const float[:, :] weight = chunk.weight
    cdef int channels = averager.channels, runs = (channels + RUN - 1) // RUN
    cdef int cell[MAX_CHANNELS]
    cdef float weighted[4][2 * MAX_CHANNELS]
    cdef cvf column[4 * MAX_CHANNELS]
    cdef cvf samples[MAX_CHANNELS]
    cdef vf sums[2 * MAX_NODES * MAX_CHANNELS]
    cdef Phasors phasors
    cdef RowQueue queue
    cdef Layout layout
    cdef const float *source
    cdef const float *row_weight
    cdef Py_ssize_t span, row, count
    with nogil:
        memset(weighted, 0, sizeof(weighted))  # a last, partial run computes on these zeros
        memset(&phasors, 0, sizeof(phasors))
        for c in range(MAX_CHANNELS):
            cell[c] = mueller.cell[min(c, channels - 1)]
        queue.length = 0
        for span in range(nodes.n_spans):
            layout = averager.layout(span)
            count = nodes.spans[span, TIME_NODES] * layout.size
            memset(sums, 0, count * sizeof(cvf))
            for row in range(nodes.spans[span, FIRST_ROW], nodes.spans[span, FIRST_ROW] + nodes.spans[span, ROWS]):
                row_weight = &weight[row, 0]
                prefetch(&weight[row + AHEAD, 0], channels)
                for term in range(terms):
                    source = data.row(term, row)
                    prefetch(data.row(term, row + AHEAD), 2 * channels)
                    for c in range(0, channels - 3, 4):
                        store(&weighted[term][2 * c],
                              splat(scale) * load_doubled(row_weight + c) * load(source + 2 * c))
                    for c in range(channels - channels % 4, channels):
                        weighted[term][2 * c] = scale * row_weight[c] * source[2 * c]
                        weighted[term][2 * c + 1] = scale * row_weight[c] * source[2 * c + 1]
                if not mueller.holds(row):
                    mueller.update(row, column)
                averager.rotation(row, &phasors)
                if not averager.even:
                    rotate(weighted, terms, column, cell, &phasors, runs, False, GAINS_MATRIX, samples)
                elif averager.gains == GAINS_PER_RUN:
                    rotate(weighted, 1, column, cell, &phasors, runs, True, GAINS_PER_RUN, samples)
                elif averager.gains == GAINS_REAL:
                    rotate(weighted, 1, column, cell, &phasors, runs, True, GAINS_REAL, samples)
                elif averager.gains == GAINS_COMPLEX:
                    rotate(weighted, 1, column, cell, &phasors, runs, True, GAINS_COMPLEX, samples)
                else:
                    rotate(weighted, terms, column, cell, &phasors, runs, True, GAINS_MATRIX, samples)
                add_row(averager, span, row, <vf *>samples, &layout, &queue, sums, 2)
            emit(sums, count, 2, out, nodes.spans[span, FIRST_NODE])


cdef inline void time_first(_Averager averager, Py_ssize_t span, const float *weight, Py_ssize_t stride,
                            const vf *power, Layout *layout, vf *sums) noexcept nogil:
    """A span with steady gains. Its weights are the same for all tiles, so they go to the time nodes only once."""
    cdef float at_nodes[MAX_NODES][MAX_CHANNELS]
    cdef float time_weights[MAX_NODES]
    cdef vf samples[MAX_CHANNELS]
    cdef const float *source
    cdef int n = averager.nodes.spans[span, TIME_NODES], channels = layout.channels, first_node, j, c
    cdef Py_ssize_t first = averager.nodes.spans[span, FIRST_ROW], row
    memset(at_nodes, 0, n * sizeof(at_nodes[0]))
    for row in range(first, first + averager.nodes.spans[span, ROWS]):
        averager.time_weights(span, row, time_weights, &first_node)
        source = weight + row * stride
        prefetch(source + AHEAD * stride, channels)
        for j in range(n):
            for c in range(0, channels - 7, 8):
                store(&at_nodes[j][c], load(&at_nodes[j][c]) + splat(time_weights[j]) * load(source + c))
            for c in range(channels - channels % 8, channels):
                at_nodes[j][c] += time_weights[j] * source[c]
    for j in range(n):
        for c in range(channels):
            samples[c] = power[c] * splat(at_nodes[j][c])
        project(samples, layout, sums + j * layout.size, 1)


def average_weights(Nodes nodes, chunk, float scale, table, int terms, float[:, ::1] out):
    """Node values of w |M|^2, which is what a source at a tile's centre gives: its PSF."""
    cdef _Averager averager = _Averager(nodes, chunk, table, 0, terms, np.zeros((3, LANES)), out)
    require_rows(chunk.weight, nodes.n_rows, averager.channels, np.float32)
    cdef _Mueller mueller = averager.mueller
    cdef const float[:, :] weight = chunk.weight
    cdef const float *row_weight
    cdef vf in_cells[MAX_CHANNELS]
    cdef vf power[MAX_CHANNELS]
    cdef vf samples[MAX_CHANNELS]
    cdef vf sums[MAX_NODES * MAX_CHANNELS]
    cdef RowQueue queue
    cdef Layout layout
    cdef Py_ssize_t span, row, count, first, stop, stride = weight.strides[0] // <Py_ssize_t>sizeof(float)
    cdef int c
    with nogil:
        queue.length = 0
        for span in range(nodes.n_spans):
            layout = averager.layout(span)
            count = nodes.spans[span, TIME_NODES] * layout.size
            memset(sums, 0, count * sizeof(vf))
            first = nodes.spans[span, FIRST_ROW]
            stop = first + nodes.spans[span, ROWS]
            for row in range(first, stop):
                if not mueller.holds(row):
                    mueller.update_power(row, in_cells)
                    for c in range(layout.channels):
                        power[c] = in_cells[mueller.cell[c]] * splat(scale)
                if row == first and nodes.spans[span, TIME_NODES] < stop - first and mueller.holds_all(first, stop):
                    time_first(averager, span, &weight[0, 0], stride, power, &layout, sums)
                    break
                row_weight = &weight[row, 0]
                prefetch(&weight[row + AHEAD, 0], layout.channels)
                for c in range(layout.channels):
                    samples[c] = power[c] * splat(row_weight[c])
                add_row(averager, span, row, samples, &layout, &queue, sums, 1)
            emit(sums, count, 1, out, nodes.spans[span, FIRST_NODE])
