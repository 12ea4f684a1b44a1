"""Each algorithm against a known sky."""

import numpy as np
import pytest

from support.telescope import CHANNELS, FREQUENCY, Source, Telescope, index_of, measure, power_law, spectra_of

POINTS = [Source(20, 20, power_law(5, -1)), Source(33, 60, power_law(0.5, 1)), Source(70, 40, power_law(0.05, -0.7))]
ALGORITHMS = ["hmp", "ssd", "hogbom"]
VARIANTS = [
    *({"algorithm": name} for name in ALGORITHMS),
    {"algorithm": "ssd", "solver": "ga"},
    {"algorithm": "hogbom", "refit": False},
    {"fit": "least_squares", "refit": False},
    {"taper": 8, "refit": False},
]


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_points_come_back_at_every_channel(tmp_path, settings):
    verdict, model = Telescope(tmp_path, POINTS).clean(**settings)

    assert verdict.best.peak < 1e-4 * verdict.history[0].peak
    for source in POINTS:
        np.testing.assert_allclose(measure(model, source), source.spectra, rtol=3e-3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_sloping_response_and_smearing_do_not_bias_spectra(tmp_path, algorithm):
    telescope = Telescope(tmp_path, POINTS, bands=2, gains=0.5 * (CHANNELS / FREQUENCY) ** -3, smearing=0.6)

    _, model = telescope.clean(algorithm=algorithm)

    for source in POINTS:
        np.testing.assert_allclose(measure(model, source), source.spectra, rtol=3e-3)


def test_a_band_without_data_is_bridged(tmp_path):
    _, model = Telescope(tmp_path, POINTS[:1], gains=np.array([1.0, 1, 0, 0, 1, 1])).clean()

    np.testing.assert_allclose(measure(model, POINTS[0]), POINTS[0].spectra, rtol=3e-3)


@pytest.mark.parametrize("settings", [{"bands": 1}, {"bands": 3, "spectral_terms": 1}], ids=str)
def test_one_band_or_term_gives_flat_spectra(tmp_path, settings):
    telescope = Telescope(tmp_path, POINTS[:1], bands=settings["bands"], noise=0.01)

    _, model = telescope.clean(spectral_terms=settings.get("spectral_terms", 4), threshold="0.3Jy")

    np.testing.assert_allclose(measure(model, POINTS[0]), POINTS[0].spectra.mean(), rtol=0.02)


@pytest.mark.parametrize("algorithm", ["hmp", "ssd"])
def test_a_gaussian_five_beams_wide_at_half_power_keeps_its_index(tmp_path, algorithm):
    source = Source(50, 45, power_law(5, -0.8), width=20)
    telescope = Telescope(tmp_path, [source], gains=0.5 ** (CHANNELS / FREQUENCY) ** 2, noise=3e-4)

    _, model = telescope.clean(algorithm=algorithm)

    assert index_of(measure(model, source, 40)) == pytest.approx(-0.8, abs=0.05)
    assert measure(model, source, 40).mean() == pytest.approx(source.spectra.mean(), rel=0.01)


@pytest.mark.parametrize("settings", [{"refit": False}, {"refit": False, "taper": 20}], ids=str)
def test_scales_take_extended_emission_in_few_iterations(tmp_path, settings):
    source = Source(50, 45, power_law(5, -0.8), width=12)
    telescope = Telescope(tmp_path, [source], noise=1e-4)

    wide, _ = telescope.clean(1, scales="[0, 6, 12]", max_iterations=15, **settings)
    narrow, _ = telescope.clean(1, scales="[0]", max_iterations=15, **settings)

    assert wide.history[1].flux > 4 > 2 > narrow.history[1].flux
    assert wide.history[1].rms < 0.2 * narrow.history[1].rms


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_point_between_pixels_is_cleaned_deeply(tmp_path, algorithm):
    source = Source(40.3, 50.5, power_law(5, -1))

    verdict, _ = Telescope(tmp_path, [source], noise=1e-3).clean(algorithm=algorithm)

    assert verdict.best.peak < 6e-3
    assert verdict.best.rms < 1.3e-3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_polarisation_may_be_negative_or_cancel_across_the_band(tmp_path, algorithm):
    slope = np.log(CHANNELS) - np.log(CHANNELS).mean()
    sources = [
        Source(30, 30, np.array([power_law(2, -0.7), power_law(-0.4, -0.7), 2 * slope, power_law(-0.1, 0)])),
        Source(70, 60, np.array([power_law(-1, 0), 0 * slope, -slope, power_law(0.3, 1)])),
    ]

    _, model = Telescope(tmp_path, sources, stokes="IQUV", noise=1e-4).clean(algorithm=algorithm)

    for source in sources:
        found = [measure(model, source, plane=plane) for plane in range(4)]
        np.testing.assert_allclose(found, source.spectra, atol=3e-3)


def test_an_island_wider_than_the_psfs_has_no_seams(tmp_path):
    sources = [Source(x, 30, power_law(1, 0), width=9) for x in range(15, 110, 5)]
    telescope = Telescope(tmp_path, sources, size=(120, 60), bands=1, reach=40, fill=1, noise=5e-4)

    verdict, model = telescope.clean(algorithm="ssd")

    parts = model.components
    (major, minor, angle), x = parts.shapes.T, np.arange(30, 90)[:, None]
    variance = ((major * np.sin(angle)) ** 2 + (minor * np.cos(angle)) ** 2 + 6**2) / (8 * np.log(2))
    profiles = np.exp(-((x - parts.x) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    np.testing.assert_allclose(profiles @ spectra_of(model)[:, 0].mean(1), 1 / 5, rtol=0.02)
    assert verdict.best.rms == pytest.approx(5e-4, rel=0.25)


@pytest.mark.parametrize("settings", VARIANTS[:5], ids=str)
def test_the_model_does_not_depend_on_the_threads(tmp_path, settings):
    telescope = Telescope(tmp_path, [*POINTS, Source(75, 70, power_law(3, 0), width=8)], noise=1e-3)

    one, two = (telescope.clean(1, threads=threads, **settings)[1] for threads in (1, 2))

    assert len(one.sources) >= 3
    np.testing.assert_equal(vars(one.sources), vars(two.sources))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_point_anywhere_is_one_component_in_few_cycles(tmp_path, algorithm):
    sources = [Source(20.4, 30.3, power_law(5, -0.7)), Source(70.5, 55.2, power_law(1, 0.3)), POINTS[2]]

    verdict, model = Telescope(tmp_path, sources, noise=1e-4, reach=40).clean(algorithm=algorithm)

    peaks = spectra_of(model)[:, 0].mean(1) * 4**2 / np.hypot(model.sources.shapes[:, :2], 4).prod(1)
    found = model.sources.select(np.abs(peaks) > 6e-4)
    assert verdict.best.rms < 1.1e-4 and verdict.minor_cycles_done <= 5
    assert len(found) == 3 and not found.shapes[:, :2].any()
    for source in sources:
        error = np.hypot(found.x - source.x, found.y - source.y).min()
        assert error < 4 * 2 * 1e-4 / source.spectra.mean()  # 4 sigma, with a beam of 4 pixels
        np.testing.assert_allclose(measure(model, source, 3), source.spectra, atol=2e-3)


@pytest.mark.parametrize("algorithm", ["hmp", "ssd"])
@pytest.mark.parametrize("shape", [(3, 1.5, 0.5), (12, 5, -1.0), (8, 0, 1.3)], ids=str)
def test_an_elliptical_gaussian_keeps_its_shape(tmp_path, algorithm, shape):
    source = Source(50.3, 44.6, power_law(2, -0.8), *shape)

    _, model = Telescope(tmp_path, [source], noise=1e-4).clean(algorithm=algorithm)

    brightest = np.argmax(model.sources.flux[:, 0, 0])
    np.testing.assert_allclose(spectra_of(model)[brightest, 0], source.spectra, rtol=0.01)
    np.testing.assert_allclose(model.sources.shapes[brightest, :2] ** 2, np.square(shape[:2]), rtol=0.01, atol=0.05)
    assert model.sources.shapes[brightest, 2] == pytest.approx(shape[2], abs=0.01)


def test_a_double_closer_than_the_beam_is_resolved(tmp_path):
    sources = [Source(50.2, 45.1, power_law(3, -0.5)), Source(52.6, 46.5, power_law(2, -1))]

    verdict, model = Telescope(tmp_path, sources, noise=1e-4).clean()

    assert verdict.best.rms < 1.1e-4 and (model.sources.flux > 0).all()
    for source in sources:
        np.testing.assert_allclose(measure(model, source, 1.2), source.spectra, rtol=0.02)


@pytest.mark.parametrize("positive", [True, False])
def test_a_negative_source_on_its_own_is_cleaned(tmp_path, positive):
    sources = [Source(30.3, 20.4, power_law(1, 0)), Source(70.2, 60.7, power_law(-0.8, -1))]

    _, model = Telescope(tmp_path, sources, noise=1e-4).clean(positive=positive)

    for source in sources:
        np.testing.assert_allclose(measure(model, source), source.spectra, atol=2e-3)


@pytest.mark.parametrize("bands", [12, 32])
def test_faraday_rotation_is_followed_in_every_band_though_one_has_hardly_any_data(tmp_path, bands):
    channels, weight = np.linspace(120e6, 180e6, 2 * bands), np.ones(2 * bands)
    weight[10:12] = 1e-6
    linear = 0.1 * np.exp(2j * bands / 20 * (3e8 / channels) ** 2)  # it turns twice, or six times
    source = Source(20.3, 18.6, np.array([(channels / FREQUENCY) ** -1, linear.real, linear.imag]))
    telescope = Telescope(tmp_path, [source], (48, 40), "IQU", bands, 1e-4, channels, weight=weight)

    _, model = telescope.clean()

    found = spectra_of(model, channels).sum(0)
    errors = np.abs(found - source.spectra).reshape(3, bands, 2)
    in_bands = np.abs((found - source.spectra).reshape(3, bands, 2).mean(-1))
    assert np.delete(in_bands, 5, 1).max() < 6 * 1e-4 * np.sqrt(bands)
    assert errors[0].max() < 2e-3 and errors.max() < 0.1  # no swings, in the weak band or between the others
