"""The observations that can be simulated. Each is a starting point for `dataclasses.replace`."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Preset:
    # The array: LOFAR-like `stations` with linear feeds, or `dishes` on three arms with circular feeds.
    layout: str
    antennas: int
    radius_m: float
    # The sampling. Scans are spread over `span_h` hours, or follow each other if they fill it.
    frequency_range_mhz: tuple[float, float]  # the first and last channel
    channels: int
    dump_s: float
    dumps_per_scan: int
    scans: int
    span_h: float
    # The image of the config. Point sources lie on its pixels, unless the sky is crowded.
    size: int
    cell_arcsec: float
    bands: int
    # The sky: `points` of `flux_range_jy`, the `paper`'s points (Sect. 6), `diffuse` Gaussians of 10 Jy in all, or
    # `crowded`: compact sources with power-law counts over `flux_range_jy`, a radio galaxy and a faint halo.
    sources: int
    sky: str = "points"
    flux_range_jy: tuple[float, float] = (0.03, 5.0)
    bright_jy: float = 0.0  # the first source's flux, if not 0
    flat_spectra: bool = False
    # Scalar gains, constant in cells of time and frequency. None if there are no directions.
    directions: int = 0
    solution_dumps: int = 4
    solution_channels: int = 8
    phase_rad: float = 1.0
    dispersive: bool = True  # phases fall as 1/frequency; otherwise each cell of frequency has gains of its own
    # The half-power width of the beam in the middle of the band, or 0 for no beam.
    beam_deg: float = 0.0
    noise_jy: float = 0.0  # of each real and imaginary part of each correlation
    smearing: bool = False
    threshold_jy: float = 0.0  # for the config; 0 leaves it automatic
    facet_grid: int = 0  # for the config; 0 leaves it automatic
    ra_deg: float = 150.0
    dec_deg: float = 50.0
    flagged: float = 0.0  # about this share of the samples is flagged, and holds interference
    duty: float = 1.0  # the share of its step in time, and in frequency, over which a sample is averaged


_SMALL = Preset("stations", 25, 3200, (120, 168), 24, 30, 24, 8, 8, 1024, 16, 3, 30, directions=7, threshold_jy=1e-3)
_DISH = Preset("dishes", 27, 1950, (1266, 1518), 64, 7.5, 40, 10, 8, 5100, 2, 2, 100)
_LBA = replace(
    Preset("stations", 36, 19_500, (30, 70), 5, 10, 1008, 1, 2.8, 8019, 10, 3, 100),
    sky="paper",
    bright_jy=1e4,
    directions=20,
    solution_dumps=6,
    solution_channels=1,
    phase_rad=0.31416,
    dispersive=False,
    beam_deg=5.77 * 60 / 50,
    threshold_jy=0.5,
)
# In each crowded preset the faintest flux is about 0.7 times the noise of the image.
_CROWDED = replace(
    Preset("stations", 30, 3000, (120, 168), 16, 300, 12, 8, 8, 512, 20, 3, 300, "crowded", (2.5e-4, 2.0)),
    directions=5,
    solution_dumps=1,
    noise_jy=0.25,
    flagged=0.05,
    duty=0.02,  # few samples stand for a whole night and band, so they are short and narrow
)

PRESETS = {
    "tiny": Preset("stations", 12, 1500, (130, 170), 8, 120, 4, 8, 8, 128, 45, 2, 5, "points", (0.5, 3), directions=3),
    "demo": replace(
        Preset("stations", 24, 3000, (120, 168), 16, 60, 12, 8, 8, 512, 20, 3, 25),
        directions=5,
        noise_jy=0.2,
    ),
    "crowded": _CROWDED,
    "crowded-small": replace(
        _CROWDED,
        antennas=24,
        dump_s=450,
        dumps_per_scan=8,
        size=256,
        sources=80,
        flux_range_jy=(4e-4, 2.0),
        directions=3,
    ),
    "crowded-large": replace(
        _CROWDED,
        antennas=44,
        radius_m=12_000,
        dump_s=225,
        dumps_per_scan=16,
        size=2048,
        cell_arcsec=5,
        bands=4,
        sources=2000,
        flux_range_jy=(1.4e-4, 2.0),
        directions=12,
    ),
    "small": _SMALL,
    "survey": replace(
        Preset("stations", 56, 19_500, (140, 152.4), 128, 8, 32, 8, 8, 6000, 4, 2, 300),
        directions=45,
        solution_dumps=8,
        noise_jy=2.0,
        threshold_jy=5e-3,
    ),
    "dish": replace(
        _DISH, flux_range_jy=(0.003, 0.5), bright_jy=22, beam_deg=0.53, noise_jy=0.02, threshold_jy=4e-4, facet_grid=23
    ),
    "lba": _LBA,
    "lba-reduced": replace(
        _LBA,
        antennas=24,
        radius_m=2000,
        dump_s=120,
        dumps_per_scan=84,
        size=480,
        cell_arcsec=75,
        sources=30,
        directions=6,
        solution_dumps=2,
    ),
    "diffuse": replace(
        Preset("dishes", 27, 1950, (1266, 1518), 16, 30, 12, 10, 8, 512, 2.5, 2, 80),
        sky="diffuse",
        noise_jy=0.05,
        threshold_jy=2e-4,
    ),
}
