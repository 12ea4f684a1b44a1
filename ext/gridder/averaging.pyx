# Samples to nodes, for eight tiles at a time, one in each lane.
#
#     node (j, k) = sum over rows r and channels c of a_j(t_r) a_k(nu_c) w M^H V exp(-2 pi i b . s nu_c / c)
#
# a are the interpolation weights in time and in frequency, and s is the tile's centre.

cdef inline cvf broadcast(const float *value) noexcept nogil:
    return complex_of(splat(value[0]), splat(value[1]))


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


cdef inline void rotate_run(float data[4][2 * MAX_CHANNELS], int terms, const cvf *column, const int *cell,
                            const Phasors *phasors, int run, int count, bint even, int gains,
                            cvf *samples) noexcept nogil:
    cdef cvf phases[RUN]
    cdef cvf value
    cdef int k, c, term
    run_phasors(phasors, run, even, column + cell[RUN * run] if gains == GAINS_PER_RUN else NULL, phases)
    for k in range(count):
        c = RUN * run + k
        value = broadcast(&data[0][2 * c])
        if gains == GAINS_REAL:
            value = scaled(value, column[cell[c]].re)
        elif gains != GAINS_PER_RUN:
            value = times_conj(value, column[cell[c]])
        for term in range(1, terms):
            value = add_times_conj(value, broadcast(&data[term][2 * c]), column[term * MAX_CHANNELS + cell[c]])
        samples[c] = times_conj(value, phases[k])


cdef inline void rotate(float data[4][2 * MAX_CHANNELS], int terms, const cvf *column, const int *cell,
                        const Phasors *phasors, int channels, bint even, int gains, cvf *samples) noexcept nogil:
    """samples = M^H data exp(-2 pi i b . s nu / c). Called with constants, so that each case is a loop of its own."""
    cdef int whole = (channels + RUN // 2 - 1) // RUN, run
    for run in range(whole):
        rotate_run(data, terms, column, cell, phasors, run, RUN, even, gains, samples)
    if whole * RUN < channels:
        rotate_run(data, terms, column, cell, phasors, whole, RUN // 2, even, gains, samples)


def average_data(Nodes nodes, chunk, values, float scale, table, int pauli, centres, float[:, ::1] out):
    """Node values of w M^H V exp(-2 pi i b . s nu / c), into `out`: (tile, node) complex64 seen as floats."""
    cdef int terms = len(values), term, c
    cdef _Averager averager = _Averager(nodes, chunk, table, pauli, terms, centres, out)
    cdef _Mueller mueller = averager.mueller
    cdef _Rows data = _Rows(values, nodes.n_rows, averager.channels, False)
    require_rows(chunk.weight, nodes.n_rows, averager.channels, np.float32)
    cdef const float[:, :] weight = chunk.weight
    cdef int channels = averager.channels
    cdef int cell[MAX_CHANNELS]
    cdef float weighted[4][2 * MAX_CHANNELS]
    cdef cvf column[4 * MAX_CHANNELS]
    cdef cvf samples[MAX_CHANNELS]
    cdef cvf *rotated
    cdef vf sums[2 * MAX_NODES * MAX_CHANNELS]
    cdef Phasors phasors
    cdef RowQueue queue
    cdef Layout layout
    cdef const float *source
    cdef const float *row_weight
    cdef Py_ssize_t span, row
    with nogil:
        memset(weighted, 0, sizeof(weighted))  # a last, partial run computes on these zeros
        memset(&phasors, 0, sizeof(phasors))
        for c in range(MAX_CHANNELS):
            cell[c] = mueller.cell[min(c, channels - 1)]
        for span in range(nodes.n_spans):
            averager.layout(span, &layout)
            open_span(&queue, nodes, span, 2 * layout.size, sums)
            for row in range(queue.first, queue.end):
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
                rotated = <cvf *>place_for(&queue, row) if layout.identity else &samples[0]
                if not averager.even:
                    rotate(weighted, terms, column, cell, &phasors, channels, False, GAINS_MATRIX, rotated)
                elif averager.gains == GAINS_PER_RUN:
                    rotate(weighted, 1, column, cell, &phasors, channels, True, GAINS_PER_RUN, rotated)
                elif averager.gains == GAINS_REAL:
                    rotate(weighted, 1, column, cell, &phasors, channels, True, GAINS_REAL, rotated)
                elif averager.gains == GAINS_COMPLEX:
                    rotate(weighted, 1, column, cell, &phasors, channels, True, GAINS_COMPLEX, rotated)
                elif terms == 4:
                    rotate(weighted, 4, column, cell, &phasors, channels, True, GAINS_MATRIX, rotated)
                else:
                    rotate(weighted, terms, column, cell, &phasors, channels, True, GAINS_MATRIX, rotated)
                if not layout.identity:
                    project(<vf *>samples, &layout, place_for(&queue, row), 2)
                placed(averager, &queue, row)
            unfold(sums, queue.time_nodes, &layout, 2)
            emit(sums, queue.time_nodes * layout.size, 2, out, nodes.spans[span, FIRST_NODE])


cdef inline void time_first(_Averager averager, Py_ssize_t span, const float *weight, Py_ssize_t stride,
                            const vf *power, Layout *layout, vf *sums) noexcept nogil:
    """A span with steady gains. Its weights are the same for all tiles, so they go to the time nodes only once."""
    cdef float at_nodes[MAX_NODES][MAX_CHANNELS]
    cdef float time_weights[MAX_NODES]
    cdef vf samples[MAX_CHANNELS]
    cdef const float *source
    cdef int n = averager.nodes.spans[span, TIME_NODES], channels = layout.channels, j, c
    cdef Py_ssize_t first = averager.nodes.spans[span, FIRST_ROW], row
    memset(at_nodes, 0, n * sizeof(at_nodes[0]))
    for row in range(first, first + averager.nodes.spans[span, ROWS]):
        averager.time_weights(span, row, time_weights)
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
    cdef Py_ssize_t span, row, stride = weight.strides[0] // <Py_ssize_t>sizeof(float)
    cdef int c
    with nogil:
        for span in range(nodes.n_spans):
            averager.layout(span, &layout)
            open_span(&queue, nodes, span, layout.size, sums)
            for row in range(queue.first, queue.end):
                if not mueller.holds(row):
                    mueller.update_power(row, in_cells)
                    for c in range(layout.channels):
                        power[c] = in_cells[mueller.cell[c]] * splat(scale)
                if row == queue.first and queue.averaged and mueller.holds_all(row, queue.end):
                    time_first(averager, span, &weight[0, 0], stride, power, &layout, sums)
                    break
                row_weight = &weight[row, 0]
                prefetch(&weight[row + AHEAD, 0], layout.channels)
                for c in range(layout.channels):
                    samples[c] = power[c] * splat(row_weight[c])
                project(samples, &layout, place_for(&queue, row), 1)
                placed(averager, &queue, row)
            unfold(sums, queue.time_nodes, &layout, 1)
            emit(sums, queue.time_nodes * layout.size, 1, out, nodes.spans[span, FIRST_NODE])
