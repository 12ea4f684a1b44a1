# Gridding: nodes onto a tile's grid, each with the kernel on every plane that its w needs.
#
# The lanes hold two neighbouring cells of a pair of planes: (cell, even or odd plane, re or im).

cdef enum:
    CORE = 24  # cells round the origin that are summed in double precision


cdef void spread_batch(_Placer placer, Batch *batch, const float *values, int32_t *rows_used) noexcept nogil:
    cdef Py_ssize_t pitch = placer.grid.strides[1] // 4, plane = placer.grid.strides[0] // 4, i, pair, j, k
    cdef float *cells = &placer.grid[0, 0, 0]
    cdef float *corner
    cdef float *cell
    cdef float re[BATCH]
    cdef float im[BATCH]
    cdef vf across[HALF_TAPS]
    cdef vf down[TAPS]
    cdef vf line[HALF_TAPS]
    cdef vf value
    cdef cvf turned
    cdef int32_t end_row
    for i in range(batch.length):
        cell = next_row(values, 2 * batch.node[i])  # or the compiler would use gather instructions, which are slower
        re[i], im[i] = cell[0], cell[1]
    for i in range(batch.length, BATCH):
        re[i] = im[i] = 0
    placer.locate(batch)
    placer.weigh(batch)
    for i in range(0, batch.length, 8):  # here a lane is a point
        turned = times(complex_of(load(re + i), load(im + i) * load(batch.flip + i)),
                       phasor(load(batch.z + i) * splat(0.5 / M_PI)))
        store(re + i, turned.re)
        store(im + i, turned.im)
    for i in range(batch.length):
        value = splat(re[i]) * repeat4(1, 0, 0, 1) + splat(im[i]) * repeat4(0, 1, -1, 0)  # odd planes have a factor i
        for k in range(HALF_TAPS):
            across[k] = value * halves(batch.taps[0][2 * k][i], batch.taps[0][2 * k + 1][i])
        for j in range(TAPS):
            down[j] = splat(batch.taps[1][j][i])
        corner = cells + batch.row[i] * pitch + 4 * batch.column[i]
        for pair in range(batch.pairs[0][i]):
            value = alternate_pairs(batch.bessel[2 * pair][i], batch.bessel[2 * pair + 1][i])
            for k in range(HALF_TAPS):
                line[k] = value * across[k]
            cell = corner + pair * plane
            for j in range(TAPS):
                for k in range(HALF_TAPS):
                    store(cell + k * LANES, load(cell + k * LANES) + line[k] * down[j])
                cell = next_row(cell, pitch)
    for k in range(placer.grid.shape[0]):
        end_row = rows_used[k]
        for i in range(batch.length):
            end_row = max(end_row, (batch.row[i] + <int32_t>TAPS) * (batch.pairs[0][i] > <int32_t>k))
        rows_used[k] = end_row


def spread(plane, parts, int32_t[::1] rows_used not None):
    """Adds `parts`, which are pairs of Nodes and their values, to a tile's grid.

    `rows_used[p]` grows to cover the points that took more than p pairs.
    """
    cdef _Placer placer = _Placer(plane)
    cdef Batch batch
    cdef Cursor cursor
    cdef Nodes nodes
    cdef const float[::1] values
    cdef unsigned state
    placer.attach(plane)
    require(placer.spectra == 1 and rows_used.shape[0] == placer.grid.shape[0], "one spectrum, and a count a pair")
    # So many short baselines meet round the origin that rounding would grow with the data.
    middle = plane.v_cells // 2 + HALF_TAPS - 1
    cdef float[:, :, :] core = plane.floats[:, :CORE, 4 * max(0, middle - CORE):4 * (middle + CORE)]
    cdef double[:, :, ::1] core_sum = np.zeros((core.shape[0], core.shape[1], core.shape[2]))
    for part, part_values in parts:
        nodes, values = <Nodes?>part, part_values
        require(nodes is not None and values is not None and values.shape[0] == 2 * nodes.count,
                "a value for each node")
        with nogil:
            state, cursor = flush_denormals(), Cursor(0, 0, 0)
            while placer.list_nodes(nodes, &cursor, &batch):
                spread_batch(placer, &batch, &values[0], &rows_used[0])
            move_cells(core, core_sum)
            restore_denormals(state)
    np.asarray(core)[...] += core_sum


cdef void move_cells(float[:, :, :] cells, double[:, :, ::1] sums) noexcept nogil:
    cdef Py_ssize_t pair, row, k
    cdef float *line
    for pair in range(cells.shape[0]):
        for row in range(cells.shape[1]):
            line = &cells[pair, row, 0]
            for k in range(cells.shape[2]):
                sums[pair, row, k] += line[k]
                line[k] = 0
