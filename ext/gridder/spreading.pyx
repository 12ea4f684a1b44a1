# Gridding: nodes onto a tile's grid, each with the kernel on every plane that its w needs.
#
# The lanes hold two neighbouring cells of a pair of planes: (cell, even or odd plane, re or im).

cdef enum:
    CORE = 24  # cells round the origin that are summed in double precision


cdef inline void spread_together(const Batch *batch, const float *re, const float *im, int first, int count,
                                 float *corner, Py_ssize_t pitch, Py_ssize_t plane) noexcept nogil:
    """Adds points whose kernels cover the same cells. `count` is a constant, up to 4."""
    cdef vf across[4][HALF_TAPS]
    cdef vf line[4][HALF_TAPS]
    cdef vf sums[HALF_TAPS]
    cdef vf value
    cdef float *cell
    cdef const float *down
    cdef int pair, n, i, j, k
    for n in range(count):
        i = first + n
        value = splat(re[i]) * repeat4(1, 0, 0, 1) + splat(im[i]) * repeat4(0, 1, -1, 0)  # odd planes have a factor i
        for k in range(HALF_TAPS):
            across[n][k] = value * halves(&batch.taps[0][2 * k][i], &batch.taps[0][2 * k + 1][i])
    for pair in range(batch.pairs[0][first]):
        for n in range(count):
            value = alternate_pairs(&batch.bessel[2 * pair][first + n], &batch.bessel[2 * pair + 1][first + n])
            for k in range(HALF_TAPS):
                line[n][k] = value * across[n][k]
        cell, down = corner + pair * plane, next_row(&batch.taps[1][0][first], 0)
        for j in range(TAPS):
            for k in range(HALF_TAPS):
                sums[k] = load(cell + k * LANES)
            for n in range(count):
                value = splat(down[j * BATCH + n])
                for k in range(HALF_TAPS):
                    sums[k] = sums[k] + line[n][k] * value
            for k in range(HALF_TAPS):
                store(cell + k * LANES, sums[k])
            cell = next_row(cell, pitch)


cdef void spread_batch(_Placer placer, Batch *batch, const float *values, int32_t *rows_used) noexcept nogil:
    """Stores set the pace, and neighbouring nodes often meet the same cells, so those are added together."""
    cdef Py_ssize_t pitch = placer.grid.strides[1] // 4, plane = placer.grid.strides[0] // 4, k
    cdef float *cells = &placer.grid[0, 0, 0]
    cdef float *cell
    cdef float re[BATCH]
    cdef float im[BATCH]
    cdef cvf turned
    cdef int32_t end_row
    cdef int i, count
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
    cdef uint64_t ends = ends_of_runs(batch)
    i = 0
    while i < batch.length:
        count = min(4, 1 + trailing_zeros(ends >> i))
        cell = cells + batch.row[i] * pitch + 4 * batch.column[i]
        if count == 4:
            spread_together(batch, re, im, i, 4, cell, pitch, plane)
        elif count == 3:
            spread_together(batch, re, im, i, 3, cell, pitch, plane)
        elif count == 2:
            spread_together(batch, re, im, i, 2, cell, pitch, plane)
        else:
            spread_together(batch, re, im, i, 1, cell, pitch, plane)
        i += count
    for k in range(placer.grid.shape[0]):
        end_row = rows_used[k]
        for i in range(batch.length):
            end_row = max(end_row, (batch.row[i] + <int32_t>TAPS) * (batch.pairs[0][i] > <int32_t>k))
        rows_used[k] = end_row


cdef inline uint64_t ends_of_runs(const Batch *batch) noexcept nogil:
    """Bit i is set unless the next point has the same cells and planes as point i."""
    cdef uint64_t ends = <uint64_t>1 << (batch.length - 1)
    cdef int i
    for i in range(0, batch.length, 8):
        ends |= <uint64_t>(changes(batch.row + i) | changes(batch.column + i) | changes(&batch.pairs[0][i])) << i
    return ends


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
            state, cursor = flush_denormals(), Cursor(0, 0, 0, &values[0])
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
