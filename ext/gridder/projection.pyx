# The two small matrix products of averaging: a row's channels to frequency nodes, and rows to time nodes.
#
# A lane is one tile of the group.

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
    """One row's channels reduced to its frequency nodes. In a folded layout, `unfold` must follow."""
    cdef int n = layout.size // layout.pieces, piece, first, count, k
    cdef const float *weights
    if layout.identity:
        for k in range(layout.size * parts):
            sums[k] = samples[k]
        return
    for piece in range(layout.pieces):
        first, count = layout.edges[piece], layout.edges[piece + 1] - layout.edges[piece]
        if layout.folded:  # halves the multiplications
            weights = layout.folded + first * MAX_NODES
            project_piece(samples + first * parts, count, 1, weights, sums, (n + 1) // 2, parts)
            project_piece(samples + first * parts, count, -1, weights + MAX_NODES // 2, sums + (n + 1) // 2 * parts,
                          n // 2, parts)
        else:
            project_piece(samples + first * parts, count, 0, layout.weights + first * MAX_NODES, sums, n, parts)
        sums += n * parts


cdef inline void unfold(vf *sums, int time_nodes, Layout *layout, int parts) noexcept nogil:
    """Each piece holds the even parts of its nodes and then the odd parts, and gets the nodes themselves."""
    cdef int n = layout.size // layout.pieces, piece, k, part
    cdef vf odd[MAX_NODES]
    if layout.identity or not layout.folded:
        return
    for piece in range(time_nodes * layout.pieces):
        for k in range(n // 2 * parts):
            odd[k] = sums[(n + 1) // 2 * parts + k]
        for k in range(n // 2):
            for part in range(parts):
                sums[(n - 1 - k) * parts + part] = sums[k * parts + part] - odd[k * parts + part]
                sums[k * parts + part] = sums[k * parts + part] + odd[k * parts + part]
        sums += n * parts


cdef enum:
    QUEUE = 16  # the most rows that are added to the time nodes together, which saves loads and stores
    QUEUE_VECTORS = 384  # with more, they would not stay in the nearest cache
    SHORTEST_QUEUE = 4


cdef struct RowQueue:  # takes the rows of one span to its time nodes
    vf values[SHORTEST_QUEUE * 2 * MAX_CHANNELS + RUN * 2]  # the last run of channels may overrun a row
    vf *sums
    Py_ssize_t span, first, end
    int size, time_nodes, length, room
    bint averaged


cdef inline void open_span(RowQueue *queue, Nodes nodes, Py_ssize_t span, int size, vf *sums) noexcept nogil:
    """A row has `size` vectors. `sums` is complete after the span's last row."""
    queue.span, queue.size, queue.sums, queue.length = span, size, sums, 0
    queue.first, queue.time_nodes = nodes.spans[span, FIRST_ROW], nodes.spans[span, TIME_NODES]
    queue.end = queue.first + nodes.spans[span, ROWS]
    queue.averaged = queue.time_nodes < queue.end - queue.first
    queue.room = max(<int>SHORTEST_QUEUE, min(<int>QUEUE, QUEUE_VECTORS // size))


cdef inline vf *place_for(RowQueue *queue, Py_ssize_t row) noexcept nogil:
    if queue.averaged:
        return &queue.values[queue.length * queue.size]
    return queue.sums + (row - queue.first) * queue.size


cdef inline void add_some(const vf *values, int rows, int size, const float *weights, vf *sums, bint fresh, int n,
                          int width) noexcept nogil:
    """sums[j] += sum over r of weights[r, j] values[r], for j < n and `width` vectors of each. Both are constants."""
    cdef vf partial[12]
    cdef int r, j, k
    for j in range(n):
        for k in range(width):
            partial[j * width + k] = splat(0) if fresh else sums[j * size + k]
    for r in range(rows):
        for j in range(n):
            for k in range(width):
                partial[j * width + k] = partial[j * width + k] + splat(weights[j]) * values[k]
        values, weights = values + size, weights + MAX_NODES
    for j in range(n):
        for k in range(width):
            sums[j * size + k] = partial[j * width + k]


cdef inline void add_rows(RowQueue *queue, const float *weights, vf *sums, bint fresh, int n) noexcept nogil:
    cdef int size = queue.size, rows = queue.length, k = 0
    while n <= 3 and k + 4 <= size:
        add_some(queue.values + k, rows, size, weights, sums + k, fresh, n, 4)
        k += 4
    while k + 2 <= size:
        add_some(queue.values + k, rows, size, weights, sums + k, fresh, n, 2)
        k += 2
    if k < size:
        add_some(queue.values + k, rows, size, weights, sums + k, fresh, n, 1)


cdef void drain(_Averager averager, RowQueue *queue, Py_ssize_t end) noexcept nogil:
    """Adds the queued rows, which are those before `end`, to the time nodes."""
    cdef float weights[QUEUE][MAX_NODES]
    cdef const float *own = &weights[0][0]
    cdef vf *sums = queue.sums
    cdef int n = queue.time_nodes, r, now
    cdef bint fresh = end - queue.length == queue.first
    for r in range(queue.length):
        averager.time_weights(queue.span, end - queue.length + r, weights[r])
    while n > 0:  # as in `project_piece`
        now = n if n <= 6 else min(6, (n + 1) // 2)
        if now == 6:
            add_rows(queue, own, sums, fresh, 6)
        elif now == 5:
            add_rows(queue, own, sums, fresh, 5)
        elif now == 4:
            add_rows(queue, own, sums, fresh, 4)
        elif now == 3:
            add_rows(queue, own, sums, fresh, 3)
        elif now == 2:
            add_rows(queue, own, sums, fresh, 2)
        else:
            add_rows(queue, own, sums, fresh, 1)
        own, sums, n = own + now, sums + now * queue.size, n - now
    queue.length = 0


cdef inline void placed(_Averager averager, RowQueue *queue, Py_ssize_t row) noexcept nogil:
    """The row is now at `place_for`."""
    if queue.averaged:
        queue.length += 1
        if queue.length == queue.room or row + 1 == queue.end:
            drain(averager, queue, row + 1)
