# The joint fit of an island: search, step, and check against the residual, until nothing more is worth gaining.

cdef double TRUST = 0.7  # a step moves a component by at most this share of its sigma in the image
cdef double SETTLED = 1.5  # sigmas: the gain of a last step, for each ten components


cdef void mend_spectra(Island island) noexcept nogil:
    """A Stokes I spectrum that changes sign, as one from another program may, starts again as the usual one."""
    cdef int k, band
    cdef double mean, usual
    cdef bint sound
    cdef double *flux
    for k in range(0 if island.rules.polarised else island.count):
        flux, mean, usual, sound = island.row(k) + FLUX, 0, 0, True
        for band in range(island.bands):
            mean += island.rules.share[band] * flux[band]
            usual += island.rules.share[band] * island.rules.usual[band]
        for band in range(island.bands):
            sound &= island.rules.share[band] == 0 or flux[band] * mean > 0
        for band in range(0 if sound else island.bands):
            flux[band] = mean / usual * island.rules.usual[band]


def solve(Island island not None, int most_added):
    """Fit the island's components, adding at most so many. Returns how many were added, and the steps taken."""
    cdef Step s
    cdef Candidate *candidates
    cdef int offered = 0, added = 0, steps = 0, k, old
    cdef double trust = TRUST, expected, gain, allowance, settled
    cdef bint undone = False, goes_on
    cdef size_t table_bytes = island.capacity * island.columns * sizeof(double)
    cdef size_t image_bytes = island.residual.plane * island.residual.count * sizeof(float)
    cdef unsigned state
    with nogil:
        state = flush_denormals()
        saved = <char *>zeros(table_bytes + image_bytes, 1)
        mend_spectra(island)
        if memcmp(island.rows, island.drawn, island.count * island.columns * sizeof(double)):
            island.redraw()
            island.tidy()
        while steps < island.rules.most_steps:
            candidates, old = search(island, &offered), island.count
            offered = min(offered, island.capacity - old, most_added - added)
            if old + offered == 0:
                free(candidates)
                break
            steps += 1
            open_step(island, &s, candidates, offered, trust)
            free(candidates)
            take_step(island, &s, not undone)
            expected = s.tableau.gain + fit_spectra(island, &s)
            allowance, goes_on = s.allowance, s.altered or s.deferred
            close_step(&s)
            settled = max(SETTLED * island.noise, island.floor / 10) ** 2 * (1 + old / 10.0)
            if fabs(expected) < settled and not goes_on:
                break
            memcpy(saved, island.drawn, old * island.columns * sizeof(double))
            memcpy(saved + table_bytes, island.residual.data, image_bytes)
            gain = island.redraw()
            undone = not gain > -2 * allowance - settled
            if undone:
                memcpy(island.rows, saved, old * island.columns * sizeof(double))
                memcpy(island.residual.data, saved + table_bytes, image_bytes)
                island.count = old
            for k in range(old, island.count):
                added += island.has_flux(island.row(k))
            island.tidy()
            trust = trust / 3 if undone or gain < 0.3 * expected - settled else min(TRUST, 2 * trust)
            if trust < TRUST / 100:
                break
        island.drop_empty()
        free(saved)
        restore_denormals(state)
    return added, steps
