"""The options of a parset that have no counterpart. Any that is not listed here as harmless gets a warning."""

import re

from facetflow.workflow.frontends.ddfacet.parset_state import Translation

# Harmless with any value, and why.
_NEEDLESS = {
    "CF-(OverS|Support|Nw)|Facets-Padding|Comp-(Degrid|Grid)(Decorr|FoV)|Comp-BDA.*"
    "|RIME-(Precision|ForwardMode|BackwardMode|FFTMachine)": "kernels, padding and averaging follow gridder.accuracy",
    "Freq-(NDegridBand|DegridBandMHz)": "the model is evaluated at every channel",
    "Data-(ChunkHours|ChunkRows|Sort|Dask)": "data are always sorted, and streamed within resources.memory",
    "Facets-(PSF.*|SinglePSF|Circumcision)|Deconv-(PSFBox|ApproximatePSF)|Image-SidelobeSearchWindow": (
        "see gridder.psf_size"
    ),
    "Facets-FluxPadding.*": "each facet is imaged with a margin",
    "RIME-DecorrLocation": "smearing is modelled at each source's own position",
    "DDESolutions-JonesMode": "the gains are used in the form that the file has",
    "DDESolutions-(CalibErr|Scale|gamma|RestoreSub)|Weight-SigmoidTaper.*|PointingSolutions-InterpolationMode": (
        "it does nothing by itself"
    ),
    "Deconv-NumRMSSamples|Noise-(MinStats|BrutalHMP)|Mask-(FluxImageType|AutoRMSFactor)|SPIMaps-AlphaThreshold": (
        "the local noise, and what lies above it, are found in facetflow's own way"
    ),
    "Predict-Overwrite": "imaging never writes to the MS",
    "Parallel-.*": "give --cores to `facetflow run`",
    "Cache-.*": "the workflow knows which files are up to date",
    "Log-.*|Debug-.*|Misc-.*|Montblanc-.*|Output-Clobber|Beam-FITSVerbosity": "it is DDFacet's own housekeeping",
}
_AS_THEY_ARE = "gains are used as they are, so change them beforehand"
# Harmless only when unset or with this value, and what to do otherwise.
_NEUTRAL = {
    "Selection-ChanStep": ("1", "every selected channel is used"),
    "Selection-TaQL": ("", "select with the keys under `data`, or make a selected set with TaQL first"),
    "Selection-DistMaxToCore": ("", "list the antennas under data.antennas"),
    "Selection-AutoFlagNyquist": ("0", "limit the baselines with data.uv_max"),
    "Selection-TimeRangeFromStartMin": ("", "give only one range of times"),
    "Image-ImageCenterRADEC": ("", "the image lies round its phase centre; move that with Image-PhaseCenterRADEC"),
    "Image-MultiFieldFile": ("", "a run makes one image"),
    "Facets-SkipTh": ("0", "no facet is skipped for a weak beam"),
    "RIME-FullMTilde": ("0", "the image is corrected by a scalar, the norm"),
    "Beam-ForceScalar": ("0", "the beam's whole Jones matrix is used"),
    "Mask-ThFilterRFI": ("0", "flag interference beforehand"),
    "Output-StokesResidues": ("i", "image those parameters with RIME-PolMode"),
    "Weight-SuperUniform": ("1", "DDFacet makes the uv cells smaller by it; weighting.super_uniform makes them larger"),
    "Weight-EnableSigmoidTaper": ("0", "there is a Gaussian taper, weighting.taper"),
    "Weight-OutColName": ("", "imaging never writes to the MS"),
    "Freq-BandMHz": ("0", "give the number of bands as image.bands"),
    "DDESolutions-GlobalNorm": ("", _AS_THEY_ARE),
    "DDESolutions-ScaleAmpGrid": ("0", _AS_THEY_ARE),
    "DDESolutions-ScaleAmpDeGrid": ("0", _AS_THEY_ARE),
    "DDESolutions-ReWeightSNR": ("0", "weights do not depend on the solutions; give a column as data.weight_column"),
    "DDESolutions-Type": ("nearest", "a facet takes the gains of the nearest direction"),
    "PointingSolutions-PointingSolsCSV": ("", "pointing errors are not modelled"),
    "Predict-MaskSquare": ("", "give `facetflow predict` a DS9 box as --region"),
    "Output-ShiftFacetsFile": ("", "`facetflow-ddf` shifts facets, in its mode RestoreAndShift"),
    "Debug-FacetPhaseShift": ("0", "facets are not shifted"),
    "Deconv-AllowNegative": ("1", "negative components are allowed; see deconvolve.positive"),
    "Deconv-CycleFactor": ("0", "deconvolve.peak_factor: auto ends a minor cycle above the sidelobes"),
    "Deconv-PrevPeakFactor": ("0", "the depth of a minor cycle is set by deconvolve.peak_factor"),
    "katdal-ApplyCal": ("default", "only Measurement Sets are read"),
}


def account_for_the_rest(state: Translation) -> None:
    for name, (neutral, advice) in _NEUTRAL.items():
        if entry := state.take(name):
            if all(_plain(item) == neutral for item in entry.items):
                state.drop(entry, "it is the default here")
            else:
                state.lose(entry, advice)
    for pattern, reason in _NEEDLESS.items():
        state.drop_all(pattern, reason)
    for name in list(state.left):
        if entry := state.take(name):
            state.lose(entry, "facetflow does not know this option; check whether you relied on it")


def _plain(value: str) -> str:
    word = re.sub(r"\.0*$", "", value.lower())
    return {"true": "1", "false": "0"}.get(word, word)
