# Gridding: nodes onto a tile's grid, each with the kernel on every plane that its w needs.
#
# The lanes hold two neighbouring cells of a pair of planes: (cell, even or odd plane, re or im).

cdef void spread_batch(_Placer placer, Batch *batch, int32_t *rows_used) noexcept nogil:
    cdef Py_ssize_t pitch = placer.grid.strides[1] // 4, plane = placer.grid.strides[0] // 4
    cdef vf across[HALF_TAPS]
    cdef vf down[TAPS]
    cdef vf line[HALF_TAPS]
    cdef vf even, odd, value, re, im
    cdef cvf turned
    cdef float *corner
    cdef float *cell
    cdef int i, pair, j, k
    placer.locate(batch)
    placer.weigh(batch)
    for i in range(0, batch.length, 8):  # here a lane is a point
        turned = times(complex_of(load(batch.first + i), load(batch.second + i) * load(batch.flip + i)),
                       phasor(load(batch.z + i) * splat(0.5 / M_PI)))
        store(batch.first + i, turned.re)
        store(batch.second + i, turned.im)
    for i in range(batch.length):
        for k in range(HALF_TAPS):
            across[k] = halves(batch.taps[0][2 * k][i], batch.taps[0][2 * k + 1][i])
        for j in range(TAPS):
            down[j] = splat(batch.taps[1][j][i])
        re, im = splat(batch.first[i]), splat(batch.second[i])
        even = re * repeat4(1, 0, 0, 0) + im * repeat4(0, 1, 0, 0)
        odd = re * repeat4(0, 0, 0, 1) + im * repeat4(0, 0, -1, 0)
        corner = &placer.grid[0, batch.row[i], 4 * batch.column[i]]
        rows_used[batch.pairs[0][i] - 1] = max(rows_used[batch.pairs[0][i] - 1], batch.row[i] + TAPS)
        for pair in range(batch.pairs[0][i]):
            value = even * splat(batch.bessel[2 * pair][i]) + odd * splat(batch.bessel[2 * pair + 1][i])
            for k in range(HALF_TAPS):
                line[k] = value * across[k]
            cell = corner + pair * plane
            for j in range(TAPS):
                for k in range(HALF_TAPS):
                    store(cell + k * LANES, load(cell + k * LANES) + line[k] * down[j])
                cell = next_row(cell, pitch)
    batch.length = 0


def spread(plane, Nodes nodes not None, const float[::1] values not None, int32_t[::1] rows_used not None):
    """Adds one tile's node values to its grid. `rows_used[p]` grows to cover the points that took p + 1 pairs."""
    cdef _Placer placer = _Placer(plane)
    cdef Batch batch
    cdef double at[3]
    cdef const double *wavenumbers
    cdef const float *value
    cdef Py_ssize_t position, span
    cdef int j, k, size, done, now
    cdef unsigned state
    placer.attach(plane)
    require(values.shape[0] == 2 * nodes.count, "a value for each node")
    require(placer.spectra == 1 and rows_used.shape[0] == placer.grid.shape[0], "one spectrum, and a count a pair")
    with nogil:
        state = flush_denormals()
        batch.length = 0
        for position in range(nodes.n_spans):
            span = nodes.grid_order[position]
            size = nodes.size(span)
            for j in range(nodes.spans[span, TIME_NODES]):
                placer.scale(&nodes.uvw[nodes.spans[span, FIRST_TIME_NODE] + j, 0], at)
                done = 0
                while done < size:
                    now = min(size - done, BATCH - batch.length)
                    wavenumbers = &nodes.wavenumbers[nodes.first_frequency(span) + done]
                    value = &values[2 * (nodes.spans[span, FIRST_NODE] + j * size + done)]
                    for k in range(now):
                        batch.x[batch.length + k] = at[0] * wavenumbers[k]
                        batch.y[batch.length + k] = at[1] * wavenumbers[k]
                        batch.z[batch.length + k] = at[2] * wavenumbers[k]
                        batch.first[batch.length + k], batch.second[batch.length + k] = value[2 * k], value[2 * k + 1]
                    done += now
                    batch.length += now
                    if batch.length == BATCH:
                        spread_batch(placer, &batch, &rows_used[0])
        spread_batch(placer, &batch, &rows_used[0])
        restore_denormals(state)
