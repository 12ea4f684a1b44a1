"""Every flag of WSClean that facetflow knows, by what becomes of it."""

import math
from dataclasses import dataclass

from facetflow.workflow.frontends.wsclean import values
from facetflow.workflow.frontends.wsclean.values import Reader, choice, number, quantity, several, text, whole


@dataclass(frozen=True)
class Flag:
    usage: str  # the name, without its dash, and a word for each value
    about: str
    readers: tuple[Reader, ...]


def _table(*rows: tuple) -> dict[str, Flag]:
    return {usage.split()[0]: Flag(usage, about, tuple(readers)) for usage, about, *readers in rows}


def _unread(*usages: str) -> dict[str, Flag]:
    return _table(*((usage, "", *[text] * usage.count(" ")) for usage in usages))


_ARCSEC = quantity("rad", "arcsec")
_FLUX = quantity("Jy", "Jy")

HONOURED = _table(
    ("name PREFIX", "Start of every file's name. Default: wsclean.", text),
    ("size WIDTH HEIGHT", "Pixels. An odd number is raised to an even one.", whole(1), whole(1)),
    ("scale ANGLE", "Width of a pixel; a bare number is in degrees.", quantity("rad", "deg")),
    ("shift RA DEC", "Centre of the image.", text, text),
    ("pol LIST", "Of I, Q, U and V; or XX, YY, XY and YX; or RR and LL. Default: I.", values.polarisations),
    ("channels-out N", "Bands, with equal numbers of channels.", whole(1)),
    ("gap-channel-division", "Divide the channels at their widest gaps."),
    ("channel-division-frequencies LIST", "First divide the channels at these frequencies, in Hz.", several(number())),
    ("intervals-out N", "Image so many stretches of time, each alone.", whole(1)),
    ("data-column NAME", "Default: CORRECTED_DATA if there is one, else DATA.", text),
    ("field LIST", "Field numbers, or all. Default: 0.", values.fields),
    ("spws LIST", "Spectral windows.", several(whole())),
    ("channel-range FIRST END", "Channels from FIRST to END - 1.", whole(), whole(1)),
    ("interval FIRST END", "Integrations from FIRST to END - 1.", whole(), whole(1)),
    ("even-timesteps", "Every other integration, from the first."),
    ("odd-timesteps", "Every other integration, from the second."),
    ("minuv-l WAVELENGTHS", "Least distance from the uv origin.", number()),
    ("maxuv-l WAVELENGTHS", "Greatest distance from the uv origin.", number()),
    ("minuvw-m METRES", "Shortest baseline.", number()),
    ("maxuvw-m METRES", "Longest baseline.", number()),
    ("weight MODE", "natural, uniform (the default), or briggs R.", choice("natural", "uniform", "briggs")),
    ("super-weight FACTOR", "Take the density of weights in so much wider cells.", number(0.2, 1e4)),
    ("padding FACTOR", "Take it in so much narrower cells, as WSClean does. Default: 1.2.", number(1, 5)),
    ("mf-weighting", "One density of weights for all bands; the default with -join-channels."),
    ("no-mf-weighting", "A density of weights for each band."),
    ("weighting-rank-filter LEVEL", "Cap on outlying weights; under 1 for none. Default: 3.", number()),
    ("weighting-rank-filter-size CELLS", "Window of that cap. Default: 16.", whole(1)),
    ("taper-gaussian ANGLE", "Gaussian taper; a bare number is in arcsec.", _ARCSEC),
    ("taper-inner-tukey WAVELENGTHS", "Smooth rise from -minuv-l.", number()),
    ("taper-tukey WAVELENGTHS", "Smooth fall to -maxuv-l.", number()),
    ("niter N", "Most iterations of a minor cycle. Default: 0, no cleaning.", whole()),
    ("nmiter N", "Most major cycles; 0 for no limit. Default: 12.", whole()),
    ("gain GAIN", "Loop gain.", number(0, 1)),
    ("multiscale-gain GAIN", "Loop gain with -multiscale.", number(0, 1)),
    ("mgain GAIN", "Share of the peak that a minor cycle removes. Under 1, the model column is filled.", number(0, 1)),
    ("abs-threshold FLUX", "Stop at this level; a bare number is in Jy.", _FLUX),
    ("auto-threshold SIGMAS", "Stop at this multiple of the local noise.", number()),
    ("auto-mask SIGMAS", "Clean only round peaks above this multiple of the local noise.", number()),
    ("fits-mask FILE", "Clean only in this image's non-zero pixels.", text),
    ("local-rms", "Levels follow the local noise, as they always do here."),
    ("multiscale", "Clean with Gaussians as well as points."),
    ("multiscale-scales LIST", "Their full widths in pixels.", several(number())),
    ("join-channels", "Clean the bands together."),
    ("fit-spectral-pol N", "Most terms of a spectrum.", whole(1)),
    ("fit-spectral-log-pol N", "The same.", whole(1)),
    ("join-polarizations", "Find peaks in all polarisations together."),
    ("link-polarizations LIST", "Find peaks in these, and clean them in all.", values.polarisations),
    ("continue", "Start from the model images on disk."),
    ("beam-size ANGLE", "Circular restoring beam; a bare number is in arcsec.", _ARCSEC),
    ("beam-shape MAJOR MINOR ANGLE", "In arcsec, arcsec and degrees.", _ARCSEC, _ARCSEC, quantity("rad", "deg", True)),
    ("circular-beam", "Make the fitted beam circular."),
    ("facet-regions FILE", "DS9 polygons, one a facet.", text),
    ("feather-size PIXELS", "Blend the facets' edges. Default: 0.", whole()),
    ("apply-facet-solutions FILES TABLES", "One H5parm, or one for each set.", several(text), several(text)),
    ("apply-facet-beam", "Apply the telescope's beam in each facet."),
    ("grid-with-beam", "The same."),
    ("apply-primary-beam", "The same in imaging; -predict then takes the apparent model."),
    ("facet-beam-update SECONDS", "Time for which the beam is held constant.", number()),
    ("beam-aterm-update SECONDS", "The same.", number()),
    ("use-differential-lofar-beam", "The beam at the phase centre is out of the data already."),
    ("beam-mode MODE", "full, array_factor or element.", choice("full", "array_factor", "element")),
    ("primary-beam-limit LEVEL", "Corrected images are blank under it. Default: 0.005.", number(0, 1)),
    ("apply-time-frequency-smearing", "Model smearing in the PSFs and the prediction."),
    ("wgridder-accuracy ERROR", "Accuracy of gridding, held between 1e-5 and 1e-2.", number()),
    ("make-psf", "Write the PSF, also without cleaning."),
    ("make-psf-only", "Write nothing else."),
    ("no-dirty", "Write no dirty image."),
    ("save-source-list", "Write PREFIX-sources.txt, and PREFIX-sources-pb.txt with solutions or a beam."),
    ("no-update-model-required", "Leave the model column alone."),
    ("predict", "Fill the model column from the model images on disk, and make no image."),
    ("select-facets LIST", "With -predict: only these facets, by their labels.", several(text)),
    ("model-column NAME", "Default: MODEL_DATA.", text),
    ("restore RESIDUAL MODEL OUTPUT", "Only add a model image, under the beam, to a residual.", text, text, text),
    ("restore-list RESIDUAL LIST OUTPUT", "The same for a source list.", text, text, text),
    ("draw-model LIST", "Only draw a source list, in PREFIX-term-0.fits and on.", text),
    ("draw-centre RA DEC", "Its centre. Default: the first set's.", text, text),
    ("draw-frequencies CENTRE WIDTH", "Its band, in Hz.", number(1, 1e16), number(0, 1e16)),
    ("draw-spectral-terms N", "Terms of its polynomial spectra. Default: 1.", whole(1)),
    ("j THREADS", "Cores to use. Default: all.", whole(1)),
    ("abs-mem GB", "Memory to keep under.", number()),
    ("mem PERCENT", "The same, as a share of the machine's.", number(0, 100)),
    ("temp-dir FOLDER", "Where scratch files go. Default: beside the images.", text),
    ("print-config", "Print the facetflow config of this command line, and stop. WSClean has no such flag."),
    ("dry-run", "The same."),
    ("version", "Print the version."),
    ("help", "Print this text."),
)
BRIGGS_ROBUSTNESS = number(-math.inf)

# They tune WSClean's speed, storage or log.
TUNING = _unread(
    *("gridder NAME", "use-wgridder", "use-idg", "idg-mode MODE", "aterm-kernel-size N"),
    *("nwlayers N", "nwlayers-factor FACTOR", "wstack-nwlayers N", "wstack-nwlayers-factor FACTOR"),
    *("wstack-nwlayers-for-size W H", "wstack-grid-mode MODE", "wstack-kernel-size N", "wstack-oversampling N"),
    *("no-min-grid-resolution", "min-grid-resolution", "no-small-inversion", "small-inversion"),
    *("baseline-averaging WAVELENGTHS", "parallel-gridding N", "parallel-reordering N", "parallel-deconvolution N"),
    *("deconvolution-threads N", "deconvolution-channels N", "reorder", "no-reorder", "reuse-reordered"),
    *("save-reordered", "compound-tasks", "shared-facet-reads", "shared-facet-writes", "scalar-visibilities"),
    *("diagonal-visibilities", "diagonal-solutions", "no-solution-directions-check", "model-storage-manager NAME"),
    *("reuse-psf PREFIX", "reuse-dirty PREFIX", "reuse-primary-beam", "pb-grid-size N", "mwa-path FOLDER"),
    *("skip-final-iteration", "no-fast-subminor", "no-multiscale-fast-subminor", "multiscale-convolution-padding F"),
    *("sinc-window-size N", "no-work-on-master", "log-time", "verbose", "v", "quiet"),
)
# They steer parts of WSClean for which facetflow has a method of its own.
STEERING = _unread(
    *("multiscale-scale-bias BIAS", "multiscale-max-scales N", "multiscale-shape NAME", "squared-channel-joining"),
    *("local-rms-window BEAMS", "local-rms-strength POWER", "local-rms-method NAME", "auto-mask-nmiter N"),
    *("force-mask-rounds N", "major-iteration-mode MODE", "mgain-boosting FACTOR", "clean-border PERCENT"),
    *("dd-psf-grid W H", "beam-fitting-size FACTOR", "fit-beam"),
)

OLD_NAMES = {"threshold": "abs-threshold", "mfs-weighting": "mf-weighting", "no-mfs-weighting": "no-mf-weighting"}
# Each takes back the flag that it names.
OPPOSITES = {
    "update-model-required": "no-update-model-required",
    "elliptical-beam": "circular-beam",
    "negative": "no-negative",
}

_OTHER_ALGORITHM = "facetflow has its own deconvolvers. Use -multiscale"
_DIAGNOSTIC = "facetflow does not write that. Leave it out"
REFUSED = {
    "aterm-config": "facetflow has no screens. Give gains by direction with -apply-facet-solutions",
    "no-negative": "facetflow's fits need components of both signs. Leave it out",
    "stop-negative": "facetflow's fits need components of both signs. Leave it out, and use -auto-threshold",
    "subtract-model": "imaging reads one column. Subtract the model into a column, and name it with -data-column",
    "maxw": "facetflow cuts no share of the w range. Leave it out",
    "abs-auto-mask": "the automatic mask follows the noise. Use -auto-mask",
    **dict.fromkeys(["casa-mask", "horizon-mask", "multiscale-fits-mask"], "there is one mask. Use -fits-mask"),
    "local-rms-image": "facetflow measures the local noise itself. Leave it out",
    **dict.fromkeys(["taper-edge", "taper-edge-tukey"], "tapers are round. Use -taper-tukey"),
    **dict.fromkeys(["use-weights-as-taper", "visibility-weighting-mode"], "the data's weights are used as they are"),
    **dict.fromkeys(
        ["iuwt", "asp", "moresane-ext", "python-deconvolution", "component-optimization"], _OTHER_ALGORITHM
    ),
    **dict.fromkeys(["fit-rm", "force-spectrum", "spectral-correction"], "spectra are fitted freely. Leave it out"),
    **dict.fromkeys(["theoretic-beam", "no-fit-beam"], "the beam is fitted unless it is given. Use -beam-size"),
    **dict.fromkeys(["beam-model", "beam-normalisation-mode", "scalar-beam"], "the beam follows the set. Leave it out"),
    **dict.fromkeys(["simulate-noise", "simulate-baseline-noise"], "`facetflow simulate` makes data with noise"),
    **dict.fromkeys(["save-weights", "save-uv", "save-psf-pb", "save-aterms"], _DIAGNOSTIC),
    **dict.fromkeys(["save-first-residual", "store-imaging-weights"], _DIAGNOSTIC),
}
