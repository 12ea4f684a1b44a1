# Points and Gaussians summed straight onto the cells of a uv grid; the formula is in kernels/component_grid.py.
#
# The grid is filled in blocks of LANES by LANES cells, and a lane is one of the cells along a row of the block.
# For each such row, the components' fringes are listed, and then multiplied by the matrix of the planes' weights.

cdef enum:
    COMPONENTS_TABULATED = 1024  # whose fringes along u and along v are kept
    COMPONENTS_AT_ONCE = 128  # so few that their fringes stay in the nearest cache
    PAIRS_AT_ONCE = 3  # their sums fill twelve registers


cdef struct Gaussian:  # along one row of a block
    vf eta
    vf taper
    vf ratio  # of the next row's taper to this one's
    float eta_step, ratio_step
    int powers


cdef inline void add_pairs(const cvf *fringes, const float **weights, int count, const int *pairs, int n, float *cells,
                           Py_ssize_t plane) noexcept nogil:
    """Adds the sum over r of weights[r][plane] fringes[r] to eight cells of n pairs of planes. n is a constant."""
    cdef cvf sums[2 * PAIRS_AT_ONCE]
    cdef float *target
    cdef int r, k, i, part
    for k in range(2 * n):
        sums[k] = complex_of(splat(0), splat(0))
    for r in range(count):
        for k in range(2 * n):
            sums[k] = add(sums[k], scaled(fringes[r], splat(weights[r][2 * pairs[k // 2] + k % 2])))
    for k in range(n):
        target = cells + pairs[k] * plane
        for i in range(LANES):
            for part in range(2):
                target[4 * i + 2 * part] += lane(sums[2 * k + part].re, i)
                target[4 * i + 2 * part + 1] += lane(sums[2 * k + part].im, i)


@cython.final
cdef class _Filler:
    cdef _Placer placer
    cdef const float[:, ::1] largest_z
    cdef const double[:, ::1] turns  # (component, along u or v): of the fringe, per cell
    cdef const float[:, ::1] axes  # (component, 4): eta_1 and then eta_2, per cell along u and along v
    cdef const float[::1] cutoff  # the |eta| at a block's middle beyond which a Gaussian adds nothing to the block
    cdef const int32_t[::1] first_powers  # (component + 1,) where each one's powers of eta_1 start, in the next two
    cdef const float[::1] least_z  # (power,) for a smaller z it is left out
    cdef const float[:, ::1] weights  # (power, plane)
    cdef float[::1] ratio_steps  # (component,) by which a Gaussian's `ratio` changes from row to row
    cdef float[:, :, ::1] down  # (block of rows, tabulated component, re and then im of each row)
    cdef int first_u, first_v

    cdef int needed_pairs(self, float z, int *pairs) noexcept nogil:
        cdef int count = 0, term, pair
        for term in range(self.placer.spectra):
            for pair in range(self.placer.first_pairs[term + 1] - self.placer.first_pairs[term]):
                if pair == 0 or z > self.placer.pair_z_limits[term, pair - 1]:
                    pairs[count] = self.placer.first_pairs[term] + pair
                    count += 1
        return count

    cdef inline cvf fringe_along(self, double turns, int first) noexcept nogil:
        cdef double cells[LANES]
        cdef int i
        for i in range(LANES):
            cells[i] = first + i
        return phasor_of_doubles(cells, turns)

    cdef void fill(self, int first, int end) noexcept nogil:
        cdef cvf across[COMPONENTS_TABULATED]
        cdef cvf fringe
        cdef int c, row, column
        for c in range(first, end):
            for row in range(self.largest_z.shape[0]):
                fringe = self.fringe_along(self.turns[c, 0], self.first_u + row * LANES)
                store(&self.down[row, c - first, 0], fringe.re)
                store(&self.down[row, c - first, LANES], fringe.im)
        for column in range(self.largest_z.shape[1]):
            for c in range(first, end):
                across[c - first] = self.fringe_along(self.turns[c, 1], self.first_v + column * LANES)
            for row in range(self.largest_z.shape[0]):
                c = first
                while c < end and self.largest_z[row, column] >= 0:
                    c = self.fill_block(c, end, across + c - first, &self.down[row, c - first, 0], row * LANES,
                                        column * LANES, self.largest_z[row, column])

    cdef int fill_block(self, int first, int end, const cvf *across, const float *down, int row, int column,
                        float z) noexcept nogil:
        """Adds the next COMPONENTS_AT_ONCE that matter to the block, and returns where the rest start."""
        cdef Py_ssize_t plane = self.placer.grid.strides[0] // 4, c, i, k, r
        cdef cvf fringes[COMPONENTS_AT_ONCE * MAX_PLANES]
        cdef const float *weights[COMPONENTS_AT_ONCE * MAX_PLANES]
        cdef Gaussian gaussians[COMPONENTS_AT_ONCE]
        cdef Gaussian *gaussian
        cdef int seen[COMPONENTS_AT_ONCE]
        cdef int pairs[MAX_SPECTRA * MAX_PAIRS]
        cdef float along[LANES]
        cdef int n_pairs = self.needed_pairs(z, pairs), n_seen = 0, n_fringes = 0, following = first, power
        cdef float u = self.first_u + row, v = self.first_v + column, first_eta, second_eta, step
        cdef float middle_u = u + (LANES - 1) / 2., middle_v = v + (LANES - 1) / 2.
        cdef const float *axes
        cdef float *cells
        cdef vf other
        cdef cvf fringe
        for i in range(LANES):
            along[i] = v + i
        while following < end and n_seen < COMPONENTS_AT_ONCE:
            c, following = following, following + 1
            axes, gaussian = &self.axes[c, 0], &gaussians[n_seen]
            first_eta, second_eta = axes[0] * middle_u + axes[1] * middle_v, axes[2] * middle_u + axes[3] * middle_v
            if first_eta * first_eta + second_eta * second_eta > self.cutoff[c] * self.cutoff[c]:
                continue
            gaussian.powers = 0
            for power in range(self.first_powers[c], self.first_powers[c + 1]):
                if gaussian.powers and z <= self.least_z[power]:
                    break
                weights[n_fringes] = &self.weights[power, 0]
                n_fringes, gaussian.powers = n_fringes + 1, gaussian.powers + 1
            if axes[0] or axes[1] or axes[2] or axes[3]:
                gaussian.eta = splat(axes[0] * u) + splat(axes[1]) * load(along)
                other = splat(axes[2] * u) + splat(axes[3]) * load(along)
                step = axes[0] * axes[0] + axes[2] * axes[2]
                gaussian.taper = decay((gaussian.eta * gaussian.eta + other * other) * splat(0.5))
                gaussian.ratio = decay(gaussian.eta * splat(axes[0]) + other * splat(axes[2]) + splat(step / 2))
                gaussian.eta_step, gaussian.ratio_step = axes[0], self.ratio_steps[c]
            else:
                gaussian.powers = 0  # marks a point
            seen[n_seen] = c - first
            n_seen += 1
        for i in range(LANES if n_seen else 0):
            cells, r = &self.placer.grid[0, row + i, 4 * column], 0
            for k in range(n_pairs):
                prefetch(cells + pairs[k] * plane, 4 * LANES)
            for k in range(n_seen):
                c, gaussian = seen[k], &gaussians[k]
                fringe = complex_of(splat(down[2 * LANES * c + i]), splat(down[2 * LANES * c + LANES + i]))
                fringe = times(across[c], fringe)
                if gaussian.powers:
                    fringe = scaled(fringe, gaussian.taper)
                    gaussian.taper = gaussian.taper * gaussian.ratio
                    gaussian.ratio = gaussian.ratio * splat(gaussian.ratio_step)
                    if gaussian.powers > 1:
                        for power in range(1, gaussian.powers):
                            fringes[r] = fringe
                            fringe, r = times_i(scaled(fringe, gaussian.eta)), r + 1
                        gaussian.eta = gaussian.eta + splat(gaussian.eta_step)
                fringes[r] = fringe
                r += 1
            for k in range(0, n_pairs, 3):  # PAIRS_AT_ONCE
                if n_pairs - k >= 3:
                    add_pairs(fringes, weights, n_fringes, pairs + k, 3, cells, plane)
                elif n_pairs - k == 2:
                    add_pairs(fringes, weights, n_fringes, pairs + k, 2, cells, plane)
                else:
                    add_pairs(fringes, weights, n_fringes, pairs + k, 1, cells, plane)
        return following

    cdef void sharpen(self, const float *taps, Py_ssize_t step, int rows, int columns) noexcept nogil:
        """Applies a symmetric filter along one axis, in place, which moves every cell back by half its width.

        `step` is the floats from one cell to the next. Here the lanes are two cells of a pair of planes.
        """
        cdef int pairs[MAX_SPECTRA * MAX_PAIRS]
        cdef int row, column, pair, i, j, k
        cdef float *cells
        cdef vf value
        for row in range(rows):
            for column in range(columns):
                if self.largest_z[row, column] < 0:
                    continue
                for pair in range(self.needed_pairs(self.largest_z[row, column], pairs)):
                    for i in range(LANES):
                        for j in range(4):
                            cells = &self.placer.grid[pairs[pair], row * LANES + i, (4 * column + j) * LANES]
                            value = splat(taps[0]) * load(cells + FILTER_CELLS // 2 * step)
                            for k in range(1, FILTER_CELLS // 2 + 1):
                                value = value + splat(taps[k]) * (load(cells + (FILTER_CELLS // 2 - k) * step)
                                                                  + load(cells + (FILTER_CELLS // 2 + k) * step))
                            store(cells, value)


def fill_grid(plane, const float[:, ::1] largest_z not None, const float[::1] taps not None,
              const double[:, ::1] turns not None, const float[:, ::1] axes not None, const float[::1] cutoff not None,
              const int32_t[::1] first_powers not None, const float[::1] least_z not None,
              const float[:, ::1] weights not None):
    """Sums components onto a grid of zeros, and undoes the kernel's taper with the filter whose half is `taps`.

    Blocks in which `largest_z` is negative are skipped. A cell is right if the blocks up to FILTER_CELLS after it,
    on both axes, are filled. `_Filler` says what the other arrays hold.
    """
    cdef _Filler filler = _Filler()
    cdef int count = turns.shape[0], rows = largest_z.shape[0], columns = largest_z.shape[1], first = 0
    cdef int margin = FILTER_CELLS // LANES
    filler.placer = _Placer(plane)
    filler.placer.attach(plane)
    cdef float[:, :, ::1] grid = filler.placer.grid
    require(grid.shape[1] == LANES * rows and grid.shape[2] == 4 * LANES * columns, "blocks that tile the grid")
    require(taps.shape[0] == FILTER_CELLS // 2 + 1, "half of the filter")
    require(turns.shape[1] == 2 and axes.shape[1] == 4 and axes.shape[0] == cutoff.shape[0] == count
            and first_powers.shape[0] == count + 1, "a position, axes, a cutoff and powers for each component")
    powers = np.diff(first_powers)
    require(first_powers[0] == 0 and first_powers[count] == least_z.shape[0] == weights.shape[0]
            and ((powers >= 1) & (powers <= MAX_PLANES)).all(), "1 to MAX_PLANES powers for each component")
    require(weights.shape[1] == 2 * grid.shape[0], "a weight for each plane")
    filler.largest_z, filler.turns, filler.axes, filler.cutoff = largest_z, turns, axes, cutoff
    filler.first_powers, filler.least_z, filler.weights = first_powers, least_z, weights
    filler.down = np.empty((rows, min(count, COMPONENTS_TABULATED), 2 * LANES), np.float32)
    filler.ratio_steps = np.exp(-np.square(np.asarray(axes, float)[:, ::2]).sum(axis=1)).astype(np.float32)
    filler.first_u = 1 - HALF_TAPS - FILTER_CELLS // 2
    filler.first_v = filler.first_u - <int>filler.placer.width // 2
    cdef unsigned state
    with nogil:
        state = flush_denormals()
        while first < count:
            filler.fill(first, min(count, first + COMPONENTS_TABULATED))
            first += COMPONENTS_TABULATED
        filler.sharpen(&taps[0], 4, rows, columns - margin)
        filler.sharpen(&taps[0], grid.strides[1] // 4, rows - margin, columns - margin)
        restore_denormals(state)
