# A few components summed directly at the nodes, which spares a patch its grid. A lane is one of eight components.
#
#     V = sum of S exp(2 pi i k b . s) exp(-k^2 ((a_1 . b)^2 + (a_2 . b)^2)) sinc(k db . s') sinc(dk b . s')
#
# for the baseline b, its change db in an interval, k = nu / c, a channel's width dk, and the offsets of a component
# from the patch's centre, s, and from the data's phase centre, s'.

cdef struct Eight:
    double delay[LANES]
    float extent[LANES]  # of a Gaussian: the exponent over the wavenumber squared
    float along_time[LANES]  # half the turns across the interval, over the wavenumber
    float along_channel[LANES]  # likewise across the channel, over its width


cdef inline double dot_lane(const double *a, const double *lanes, int i) noexcept nogil:
    return a[0] * lanes[i] + a[1] * lanes[LANES + i] + a[2] * lanes[2 * LANES + i]


def sum_components(Nodes nodes not None, const double[:, :, ::1] offsets not None, const float[:, ::1] spectra not None,
                   shapes, smearing, const double[::1] origin not None, float[::1] values not None):
    """Adds the components' visibilities, relative to the tile's centre, to `values`.

    offsets: (group, 3, lane) from the tile's centre. spectra: (frequency node, component), padded to whole groups.
    shapes: None or (group, 6, lane), two vectors a and b for which a Gaussian is exp(-(a . uvw)^2 - (b . uvw)^2).
    origin: the tile's centre less the data's phase centre, from which smearing grows.
    """
    cdef bint gaussian = shapes is not None, smeared = smearing is not None
    cdef const double[:, :, ::1] axes = shapes if gaussian else offsets
    cdef const double[::1] spin = smearing.spin if smeared else origin
    cdef cvf sums[MAX_CHANNELS + 4]
    cdef float totals[2 * MAX_CHANNELS + LANES]
    cdef double drift[3]
    cdef Eight eight
    cdef double major, minor
    cdef const double *uvw
    cdef const double *s
    cdef float *target
    cdef vf amplitude, wavenumber
    cdef Py_ssize_t span, group
    cdef int j, k, i, size, frequency
    cdef unsigned state
    require(offsets.shape[1] == 3 and offsets.shape[2] == axes.shape[2] == LANES and axes.shape[0] == offsets.shape[0]
            and axes.shape[1] == (6 if gaussian else 3), "offsets and shapes in whole groups of LANES")
    require(spectra.shape[0] == nodes.wavenumbers.shape[0] and spectra.shape[1] == LANES * offsets.shape[0],
            "each component's flux at each frequency node")
    require(origin.shape[0] == spin.shape[0] == 3, "an origin and a spin of three numbers each")
    require(values.shape[0] == 2 * nodes.count, "a value for each node")
    with nogil:
        state = flush_denormals()
        for span in range(nodes.n_spans):
            size, frequency = nodes.size(span), nodes.first_frequency(span)
            for j in range(nodes.spans[span, TIME_NODES]):
                uvw = &nodes.uvw[nodes.spans[span, FIRST_TIME_NODE] + j, 0]
                memset(sums, 0, (size + 3) * sizeof(cvf))
                for group in range(offsets.shape[0]):
                    s = &offsets[group, 0, 0]
                    for i in range(LANES):
                        eight.delay[i] = dot_lane(uvw, s, i)
                    if smeared:
                        baseline_drift(uvw, &spin[0], nodes.interval[span], drift)
                        for i in range(LANES):
                            eight.along_time[i] = (dot(drift, &origin[0]) + dot_lane(drift, s, i)) / 2
                            eight.along_channel[i] = (dot(uvw, &origin[0]) + eight.delay[i]) / 2
                    if gaussian:
                        s = &axes[group, 0, 0]
                        for i in range(LANES):
                            major, minor = dot_lane(uvw, s, i), dot_lane(uvw, s + 3 * LANES, i)
                            eight.extent[i] = major * major + minor * minor
                    for k in range(size):
                        amplitude = load(&spectra[frequency + k, group * LANES])
                        if gaussian:
                            wavenumber = splat(nodes.wavenumbers[frequency + k])
                            amplitude = amplitude * decay(load(eight.extent) * wavenumber * wavenumber)
                        if smeared:
                            wavenumber = splat(nodes.wavenumbers[frequency + k])
                            amplitude = (amplitude * sinc(load(eight.along_time) * wavenumber)
                                         * sinc(load(eight.along_channel) * splat(nodes.widths[frequency + k])))
                        sums[k] = add(sums[k], scaled(phasor_of_doubles(eight.delay, nodes.wavenumbers[frequency + k]),
                                                      amplitude))
                for k in range(0, size, 4):
                    store(totals + 2 * k, totals_of_four(sums + k))
                target = &values[2 * (nodes.spans[span, FIRST_NODE] + j * size)]
                for k in range(2 * size):
                    target[k] += totals[k]
        restore_denormals(state)
