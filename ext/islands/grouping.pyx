# Which sources are fitted together, and which fits must wait for which.


cdef inline int32_t root_of(int32_t *parent, int32_t k) noexcept nogil:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


def label_discs(int32_t[:, ::1] cells, const double[::1] x, const double[::1] y, const double[::1] radius):
    """Paint discs, given in cells, onto `cells`, which starts as 0. Discs that share a cell form an island.

    Returns the island of each disc, as the number of its first disc. A cell holds 1 more than that of any disc on it.
    """
    cdef int32_t count = x.shape[0], k, a, b
    cdef int row, column
    cdef double half
    if y.shape[0] != count or radius.shape[0] != count:
        raise ValueError("x, y and radius must be as long")
    labels = np.arange(count + 1, dtype=np.int32)
    cdef int32_t[::1] parent = labels
    with nogil:
        for k in range(count):
            for row in range(<int>max(0.0, ceil(y[k] - radius[k])), <int>min(1.0 * cells.shape[0], y[k] + radius[k] + 1)):
                half = sqrt(max(radius[k] ** 2 - (row - y[k]) ** 2, 0.0))
                for column in range(<int>max(0.0, ceil(x[k] - half)), <int>min(1.0 * cells.shape[1], x[k] + half + 1)):
                    if not 0 < cells[row, column] <= k:
                        cells[row, column] = k + 1
                        continue
                    a, b = root_of(&parent[0], k), root_of(&parent[0], cells[row, column] - 1)
                    parent[max(a, b)] = min(a, b)
        for k in range(count):
            parent[k] = root_of(&parent[0], k)
    return labels[:count]


def disturbances(const int64_t[:, ::1] boxes, const double[::1] peaks, const double[::1] envelope, double share):
    """(pair, 2): each window i, with each later one j for which peaks[i] envelope[gap] > share peaks[j], or which it
    overlaps. `boxes` is (window, 4): x0, x1, y0, y1; `envelope` the PSF's highest sidelobe from each distance on."""
    cdef Py_ssize_t count = boxes.shape[0], i, j, place, first, last, found = 0
    cdef int64_t gap, radius
    if boxes.shape[1] != 4 or peaks.shape[0] != count:
        raise ValueError("each window needs a box and a peak")
    if count == 0:
        return np.zeros((0, 2), np.int64)
    table = np.asarray(boxes)
    cdef int64_t[::1] order = np.argsort(table[:, 2], kind="stable")
    radii = np.searchsorted(-np.asarray(envelope), -share * np.min(peaks) / np.asarray(peaks))
    cdef int64_t[::1] firsts = np.searchsorted(table[order, 2], table[:, 2] - radii - np.ptp(table[:, 2:], axis=1).max())
    cdef int64_t[::1] lasts = np.searchsorted(table[order, 2], table[:, 3] + radii, "right")
    pairs = np.empty((4 * count, 2), np.int64)
    cdef int64_t[:, ::1] out = pairs
    for i in range(count):
        for place in range(firsts[i], lasts[i]):
            j = order[place]
            gap = max(boxes[j, 0] - boxes[i, 1], boxes[i, 0] - boxes[j, 1], boxes[j, 2] - boxes[i, 3],
                      boxes[i, 2] - boxes[j, 3]) + 1
            if j > i and (gap <= 0 or (gap < envelope.shape[0] and peaks[i] * envelope[gap] > share * peaks[j])):
                if found == out.shape[0]:
                    out = pairs = np.concatenate([pairs, pairs])
                out[found, 0], out[found, 1] = i, j
                found += 1
    return pairs[:found]
