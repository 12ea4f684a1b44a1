# Degridding: a grid's values at the nodes. It is the adjoint of spreading.pyx, and its lanes hold the same.
#
# A grid may hold the planes of several basis spectra. A node is then placed once, and gets the sum of their values,
# each times that spectrum at the node's frequency.

@cython.final
cdef class _Gatherer:
    """Takes points one by one, and works on them a batch at a time."""

    cdef _Placer placer
    cdef const float[:, ::1] spectra  # (frequency node, basis spectrum)
    cdef float *values  # NULL if the points are only to be marked, in `largest_z`
    cdef float[:, ::1] largest_z

    cdef inline void push(self, Batch *batch, const double *at, int32_t node, int frequency,
                          float amplitude, float turns) noexcept nogil:
        cdef int i = batch.length
        batch.x[i], batch.y[i], batch.z[i] = at[0], at[1], at[2]
        batch.node[i], batch.frequency[i], batch.amplitude[i], batch.turns[i] = node, frequency, amplitude, turns
        batch.length += 1
        if batch.length == BATCH:
            self.flush(batch)

    cdef void flush(self, Batch *batch) noexcept nogil:
        self.placer.locate(batch)
        if self.values:
            self.placer.weigh(batch)
            self.interpolate(batch)
        else:
            self.mark(batch)
        batch.length = 0

    cdef void mark(self, Batch *batch) noexcept nogil:
        cdef float *blocks = &self.largest_z[0, 0]
        cdef float *block
        cdef Py_ssize_t width = self.largest_z.shape[1]
        cdef int i
        for i in range(batch.length):
            block = blocks + <uint32_t>batch.row[i] // LANES * width + <uint32_t>batch.column[i] // LANES
            if fabsf(batch.z[i]) > block[0]:
                block[0] = fabsf(batch.z[i])

    cdef void interpolate(self, Batch *batch) noexcept nogil:
        cdef Py_ssize_t pitch = self.placer.grid.strides[1] // 4, plane = self.placer.grid.strides[0] // 4
        cdef const int32_t *first_pairs = &self.placer.first_pairs[0]
        cdef float *values = self.values
        cdef float re[BATCH]
        cdef float im[BATCH]
        cdef float sums[BATCH][LANES]
        cdef vf across[HALF_TAPS]
        cdef vf weights[HALF_TAPS]
        cdef vf lines[TAPS]  # a sum for each row of the kernel, so that none waits for another
        cdef vf value, flip, spectrum
        cdef cvf turned
        cdef const float *corner
        cdef const float *cells
        cdef const float *row
        cdef const float *bessel
        cdef Py_ssize_t spectra = self.spectra.shape[1], i, term, pair, j, k
        for i in range(batch.length):
            for k in range(HALF_TAPS):
                across[k] = halves(&batch.taps[0][2 * k][i], &batch.taps[0][2 * k + 1][i])
            for j in range(TAPS):
                lines[j] = splat(0)
            corner = &self.placer.grid[0, batch.row[i], 4 * batch.column[i]]
            for term in range(spectra):
                spectrum, cells = splat(self.spectra[batch.frequency[i], term]), corner + first_pairs[term] * plane
                bessel = &batch.bessel[0][i]
                for pair in range(batch.pairs[term][i]):
                    value, row = spectrum * alternate_pairs(bessel, bessel + <int>BATCH), cells
                    for k in range(HALF_TAPS):
                        weights[k] = value * across[k]
                    for j in range(TAPS):
                        for k in range(HALF_TAPS):
                            lines[j] = lines[j] + weights[k] * load(row + k * LANES)
                        row = next_row(row, pitch)
                    cells, bessel = cells + plane, bessel + 2 * BATCH
            for j in range(HALF_TAPS):
                lines[j] = (lines[j] * splat(batch.taps[1][j][i])
                            + lines[HALF_TAPS + j] * splat(batch.taps[1][HALF_TAPS + j][i]))
            store(sums[i], lines[0] + lines[1] + lines[2])
        memset(&sums[0][0] + LANES * batch.length, 0, (BATCH - batch.length) * sizeof(vf))
        for i in range(BATCH):  # the even plane of each pair, less i times the odd one
            re[i] = (sums[i][0] + sums[i][4]) + (sums[i][3] + sums[i][7])
            im[i] = (sums[i][1] + sums[i][5]) - (sums[i][2] + sums[i][6])
        for i in range(0, batch.length, 8):  # here a lane is a point
            flip = load(batch.flip + i)
            turned = phasor(load(batch.turns + i) - flip * load(batch.z + i) * splat(0.5 / M_PI))
            turned = scaled(times(complex_of(load(re + i), flip * load(im + i)), turned), load(batch.amplitude + i))
            store(re + i, turned.re)
            store(im + i, turned.im)
        for i in range(batch.length):
            values[2 * batch.node[i]] += re[i]
            values[2 * batch.node[i] + 1] += im[i]

    cdef void visit(self, Nodes nodes, Batch *batch) noexcept nogil:
        cdef Cursor cursor = Cursor(0, 0, 0, self.values)
        while self.placer.list_nodes(nodes, &cursor, batch):
            self.flush(batch)

    cdef void visit_smeared(self, Nodes nodes, Batch *batch, _Quadrature in_time, _Quadrature in_channel,
                            const double *spin, const double *offset, double radius) noexcept nogil:
        """Each node is the mean of several points over its interval and channel, which is right for every source."""
        cdef double drift[3]
        cdef double shift[3]
        cdef double moved[3]
        cdef double at[3]
        cdef const double *uvw
        cdef double wavenumber, width, along_time, along_channel, turns
        cdef Py_ssize_t position, span
        cdef int j, k, a, b, axis, size, frequency, moments, parts
        batch.length = 0
        for position in range(nodes.n_spans):
            span = nodes.grid_order[position]
            size, frequency = nodes.size(span), nodes.first_frequency(span)
            for j in range(nodes.spans[span, TIME_NODES]):
                uvw = &nodes.uvw[nodes.spans[span, FIRST_TIME_NODE] + j, 0]
                baseline_drift(uvw, spin, nodes.interval[span], drift)
                along_time = fabs(dot(drift, offset)) + sqrt(dot(drift, drift)) * radius
                along_channel = fabs(dot(uvw, offset)) + sqrt(dot(uvw, uvw)) * radius
                for k in range(size):
                    wavenumber, width = nodes.wavenumbers[frequency + k], nodes.widths[frequency + k]
                    moments, parts = in_time.choose(along_time * wavenumber), in_channel.choose(along_channel * width)
                    for a in range(moments):
                        for b in range(parts):
                            for axis in range(3):
                                shift[axis] = (drift[axis] * wavenumber * in_time.position(a)
                                               + uvw[axis] * width * in_channel.position(b))
                                moved[axis] = uvw[axis] * wavenumber + shift[axis]
                            self.placer.scale(moved, at)
                            turns = dot(shift, offset)
                            self.push(batch, at, nodes.spans[span, FIRST_NODE] + j * size + k, frequency + k,
                                      in_time.weight(a) * in_channel.weight(b), turns - nearest(turns))
        self.flush(batch)

    cdef int run(self, Nodes nodes, smearing, const double[::1] offset, double radius) except -1:
        cdef const double[::1] spin = offset if smearing is None else smearing.spin
        cdef _Quadrature in_time, in_channel
        require(offset.shape[0] == spin.shape[0] == 3, "an offset and a spin of three numbers each")
        if smearing is not None:
            in_time, in_channel = _Quadrature(smearing), _Quadrature(smearing)
        cdef Batch batch
        cdef int i
        for i in range(BATCH):
            batch.amplitude[i], batch.turns[i] = 1, 0
        cdef unsigned state = flush_denormals()
        if smearing is None:
            with nogil:
                self.visit(nodes, &batch)
        else:
            with nogil:
                self.visit_smeared(nodes, &batch, in_time, in_channel, &spin[0], &offset[0], radius)
        restore_denormals(state)
        return 0


def gather(plane, parts, smearing, double radius):
    """Adds the grid's value at each node to the `values` of `parts`, which are (Nodes, offset, spectra, values).

    `spectra` is (frequency node, basis spectrum). With `smearing`, `offset` is the grid's centre less the data's phase
    centre, and `radius` bounds the distance of a source from that centre, both in direction cosines.
    """
    cdef _Gatherer gatherer = _Gatherer()
    cdef Nodes nodes
    cdef float[::1] values
    gatherer.placer = _Placer(plane)
    gatherer.placer.attach(plane)
    for nodes, offset, spectra, part_values in parts:
        require(not (nodes is None or offset is None or spectra is None or part_values is None), "whole parts")
        gatherer.spectra, values = spectra, part_values
        require(spectra.shape == (nodes.wavenumbers.shape[0], gatherer.placer.spectra),
                "each of the grid's spectra at each frequency node")
        require(values.shape[0] == 2 * nodes.count, "a value for each node")
        if nodes.count:
            gatherer.values = &values[0]
            gatherer.run(nodes, smearing, offset, radius)


def mark_blocks(plane, parts, float[:, ::1] largest_z not None, smearing, double radius):
    """Raises `largest_z`, for blocks of LANES by LANES cells, to the |z| of each point whose kernel starts there.

    `parts` are (Nodes, offset), as for `gather`.
    """
    cdef _Gatherer gatherer = _Gatherer()
    gatherer.placer, gatherer.largest_z, gatherer.values = _Placer(plane), largest_z, NULL
    require(LANES * largest_z.shape[0] > gatherer.placer.height / 2
            and LANES * largest_z.shape[1] > gatherer.placer.width, "blocks that cover the grid")
    for nodes, offset in parts:
        require(nodes is not None and offset is not None, "whole parts")
        gatherer.run(nodes, smearing, offset, radius)
