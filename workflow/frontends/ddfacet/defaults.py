"""DDFacet's options with their defaults, in its releases 0.9 and 1.0. killMS needs every one of them in a DicoModel."""

import re
from collections.abc import Mapping
from typing import Any

from facetflow.stages.core.parsing.quantities import NUMBER
from facetflow.workflow.frontends.ddfacet.parset_syntax import Entry

_SECTIONS = {
    "Data": "MS= ColName=CORRECTED_DATA ChunkHours=0.0 ChunkRows=0 Sort=0 Dask=0",
    "Predict": "ColName=None MaskSquare=None FromImage=None InitDicoModel=None Overwrite=1",
    "Selection": """Field=0 DDID=0 TaQL= ChanStart=0 ChanEnd=-1 ChanStep=1 FlagAnts= UVRangeKm=[0,2000] TimeRange=
        TimeRangeFromStartMin= DistMaxToCore= AutoFlagNyquist=0""",
    "Output": """Mode=Clean Clobber=0 Name=image ShiftFacetsFile=None RestoringBeam=None Also= Cubes=
        Images=DdPAMRIikemz StokesResidues=I""",
    "SPIMaps": "AlphaThreshold=15",
    "Image": """NPix=5000 Cell=5.0 PhaseCenterRADEC=None ImageCenterRADEC=None SidelobeSearchWindow=200
        MultiFieldFile=None""",
    "Facets": """NFacets=3 CatNodes=None DiamMax=180.0 DiamMin=0.0 MixingWidth=10 SinglePSF=0 PSFOversize=1.0
        PSFFacets=0 Padding=1.7 Circumcision=0 FluxPaddingAppModel=None FluxPaddingScale=2.0 SkipTh=0.0""",
    "Weight": """ColName=WEIGHT_SPECTRUM Mode=Briggs MFS=1 Robust=0.0 SuperUniform=1.0 OutColName=None
        EnableSigmoidTaper=0 SigmoidTaperInnerCutoff=0.0 SigmoidTaperOuterCutoff=0.0
        SigmoidTaperInnerRolloffStrength=0.5 SigmoidTaperOuterRolloffStrength=0.5""",
    "RIME": """Precision=S PolMode=I FullMTilde=False FFTMachine=FFTW ForwardMode=BDA-degrid BackwardMode=BDA-grid
        DecorrMode= DecorrLocation=Edge""",
    "CF": "OverS=11 Support=7 Nw=100 wmax=0.0",
    "Comp": "GridDecorr=0.02 GridFoV=Facet DegridDecorr=0.02 DegridFoV=Facet Sparsification=0 BDAMode=1 BDAJones=0",
    "Parallel": "NCPU=0 Affinity=1 MainProcessAffinity=disable MotherNode=localhost",
    "Cache": """Reset=0 Jones=auto SmoothBeam=auto Weight=auto PSF=auto Dirty=auto VisData=auto LastResidual=1 Dir=
        DirWisdomFFTW=~/.fftw_wisdom ResetWisdom=0 CF=1 HMP=0 Remnant=False""",
    "Beam": """Model=None At=facet PhasedArrayMode=A ForceScalar=False NBand=0 CenterNorm=False Smooth=False
        SmoothNPix=11 SmoothInterpMode=Linear FITSFile=beam_$(corr)_$(reim).fits FITSFeed=None FITSFeedSwap=False
        DtBeamMin=5.0 FITSParAngleIncDeg=5.0 FITSLAxis=-X FITSMAxis=Y FITSVerbosity=0 FITSFrame=altaz FeedAngle=0.0
        ApplyPJones=0 FlipVisibilityHands=0 PointingCentre=PhaseDir RotationDirection=North2East""",
    "Freq": "BandMHz=0.0 DegridBandMHz=0.0 NBand=1 NDegridBand=0",
    "DDESolutions": """DDSols= SolsDir=None GlobalNorm=None JonesNormList=AP JonesMode=Full DDModeGrid=AP
        DDModeDeGrid=AP ScaleAmpGrid=0 ScaleAmpDeGrid=0 CalibErr=10.0 Type=Nearest Scale=1.0 gamma=4.0
        RestoreSub=False ReWeightSNR=0.0""",
    "PointingSolutions": "PointingSolsCSV=None InterpolationMode=LERP",
    "Deconv": """Mode=HMP MaxMajorIter=20 MaxMinorIter=20000 AllowNegative=1 Gain=0.1 FluxThreshold=0.0
        CycleFactor=0.0 RMSFactor=0.0 PeakFactor=0.15 PrevPeakFactor=0.0 NumRMSSamples=10000 ApproximatePSF=0
        PSFBox=auto""",
    "Mask": "External=None Auto=False AutoRMSFactor=3 SigTh=10 FluxImageType=ModelConv ThFilterRFI=False",
    "Noise": "MinStats=[60,2] BrutalHMP=True",
    "HMP": """Alpha=[-1.0,1.0,11] Scales=[0] Ratios=[] NTheta=6 SolverMode=PI AllowResidIncrease=0.1
        MajorStallThreshold=0.8 Taper=0 Support=0 PeakWeightImage=None Kappa=0.0 OuterSpaceTh=2.0
        FractionRandomPeak=None""",
    "Hogbom": "PolyFitOrder=4 LinearPeakfinding=Joint",
    "WSCMS": """NumFreqBasisFuncs=4 MultiScale=True MultiScaleBias=0.55 ScaleBasis=Gauss Scales=None MaxScale=250
        NSubMinorIter=250 SubMinorPeakFact=0.85 MinorStallThreshold=1e-7 MinorDivergenceFactor=1.3 AutoMask=True
        AutoMaskThreshold=None AutoMaskRMSFactor=3 CacheSize=3 Padding=1.2""",
    "Montblanc": """TensorflowServerTarget= LogFile=None MemoryBudget=4.0 LogLevel=WARNING SolverDType=double
        DriverVersion=tf""",
    "SSDClean": """Parallel=True IslandDeconvMode=GA SSDSolvePars=[S,Alpha] SSDCostFunc=[Chi2,MinFlux] BICFactor=0.0
        ArtifactRobust=False ConvFFTSwitch=1000 NEnlargePars=0 NEnlargeData=2 RestoreMetroSwitch=0
        MinMaxGroupDistance=[10,50] MaxIslandSize=0 InitType=HMP""",
    "SSD2": """SolvePars=[Poly] PolyFreqOrder=2 InitType=[HMP,MultiSlice:Orieux] ConvexifyIslands=1
        NLastCyclesDeconvAll=1""",
    "SSD3": """PolyFreqOrder=2 SolvePars=[Poly] InitType=[HMP_0-50,MultiSlice:Orieux] GAIslSize=0-50
        RunSimpleClean=True PropagatePrevGen=True AlphaScaleModel=False ConvexifyIslands=1 UniqueIsland=0
        AllowFacetOverlap=0 NLookBackModels=2 Posterior=0 PosteriorNIter=100 PosteriorNPoints=50 PosteriorAlpha=0.01
        ForcePositiveModel=False NLastCyclesDeconvAll=2""",
    "MultiSliceDeconv": "Type=MORESANE PolyFitOrder=2 ForcePositiveModel=1 HyperSmooth=1",
    "GAClean": """NSourceKin=50 NMaxGen=50 MinSizeInit=10 AlphaInitHMP=[-4.0,1.0,6] ScalesInitHMP=[0,1,2,4,8,16,24,32]
        GainInitHMP=0.1 RatiosInitHMP=[] NThetaInitHMP=4 MaxMinorIterInitHMP=10000 AllowNegativeInitHMP=False
        RMSFactorInitHMP=3.0 ParallelInit=True ParallelInitHMP=True NCPU=0""",
    "MORESANE": "NMajorIter=200 NMinorIter=200 Gain=0.1 ForcePositive=True SigmaCutLevel=1",
    "Log": "Memory=0 Boring=0 Append=0",
    "Debug": """PauseWorkers=0 FacetPhaseShift=[0.0,0.0] PrintMinorCycleRMS=0 DumpCleanSolutions=0
        DumpCleanPostageStamps= CleanStallThreshold=0.0 MemoryGreedy=1 APPVerbose=0 Pdb=auto""",
    "Misc": "RandomSeed=None ParsetVersion=0.2 ConserveMemory=0 IgnoreDeprecationMarking=0",
    "katdal": "ApplyCal=default",
}
DEFAULTS = {
    f"{section}-{option}": text
    for section, words in _SECTIONS.items()
    for option, text in (word.split("=") for word in words.split())
}
OLD_NAMES = {"beam-lofarbeammode": "beam-phasedarraymode", "deconv-cleanmaskimage": "mask-external"}
_ALWAYS_TEXT = re.compile(r".*-(\w*Name|\w*Dir|Also|Cubes|Images|TaQL|FromImage|InitDicoModel|External)")
_WORDS = {"True": True, "False": False}


def default_entries() -> dict[str, Entry]:
    return {name.lower(): Entry(name, "" if text == "None" else text) for name, text in DEFAULTS.items()}


def spelt_values(entries: Mapping[str, Entry]) -> dict[str, str]:
    """Every option as DDFacet reads it, which for some tells an empty value from None."""
    unset = {name: "None" if text == "None" or name == "Weight-ColName" else "" for name, text in DEFAULTS.items()}
    values = {name: entries[name.lower()].text or unset[name] for name in DEFAULTS}
    return values | {"Beam-LOFARBeamMode": values["Beam-PhasedArrayMode"]}  # the name that release 0.9 reads


def parset_text(entries: Mapping[str, Entry]) -> str:
    lines = {section: [f"[{section}]"] for section in _SECTIONS}
    for name, text in spelt_values(entries).items():
        section, option = name.split("-")
        if name != "Output-Clobber":  # DDFacet takes it from the command line alone
            lines[section].append(f"{option} = {text}".rstrip())
    return "\n".join("\n".join([*section, ""]) for section in lines.values())


def typed_settings(entries: Mapping[str, Entry]) -> dict[str, dict[str, Any]]:
    """By section and option, with the types that DDFacet gives them."""
    settings: dict[str, dict[str, Any]] = {section: {} for section in _SECTIONS}
    for name, text in spelt_values(entries).items():
        section, option = name.split("-")
        if text == "None" or _ALWAYS_TEXT.fullmatch(name):
            settings[section][option] = None if text == "None" else text
        elif text.startswith("[") or "," in text:
            settings[section][option] = [_typed(item) for item in Entry(name, text).items]
        else:
            value = _typed(text)
            is_real = isinstance(_typed(DEFAULTS.get(name, "")), float) and isinstance(value, int)
            settings[section][option] = float(value) if is_real else value
    return settings


def _typed(text: str) -> Any:
    if re.fullmatch(r"[-+]?\d{1,18}", text, re.ASCII):
        return int(text)
    if re.fullmatch(NUMBER, text, re.ASCII):
        return float(text)
    return _WORDS.get(text.capitalize(), text)
