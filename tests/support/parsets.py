"""DDFacet parsets with the settings of three public pipelines."""


def parset(options):
    """INI text from {"Section-Option": value}."""
    sections = {}
    for name, value in options.items():
        section, option = name.split("-")
        sections.setdefault(section, []).append(f"{option} = {value}")
    return "".join(f"[{section}]\n" + "\n".join(lines) + "\n\n" for section, lines in sections.items())


def _options(text):
    return dict(word.split("=", 1) for word in text.split())


LOTSS_DECONVOLUTION = _options("""
    Weight-Mode=Briggs Weight-Robust=-0.5 Freq-NBand=2 Freq-NDegridBand=1 Deconv-Mode=SSD Deconv-MaxMajorIter=3
    Deconv-MaxMinorIter=1000000 Deconv-PeakFactor=0.001 Deconv-RMSFactor=3 Mask-Auto=1 Mask-SigTh=5
    SSDClean-NEnlargeData=0 SSDClean-SSDSolvePars=[S,Alpha]
""")
LOTSS = LOTSS_DECONVOLUTION | _options("""
    Data-MS=mslist.txt Data-ColName=DATA_DI_CORRECTED Data-Sort=1 Selection-UVRangeKm=[0.1,1000.0] Image-NPix=20000
    Image-Cell=1.5 Facets-NFacets=11 Facets-CatNodes=image.npy.ClusterCat.npy Facets-DiamMax=1.5 Facets-DiamMin=0.1
    Weight-ColName="IMAGING_WEIGHT" CF-Nw=100 CF-wmax=50000 RIME-DecorrMode=FT Beam-Model=LOFAR Beam-LOFARBeamMode=A
    Beam-CenterNorm=1 Beam-Smooth=1 Beam-NBand=1 DDESolutions-DDSols=[DDS3_full_smoothed,DDS3_full_slow]
    DDESolutions-SolsDir=SOLSDIR DDESolutions-DDModeGrid=P DDESolutions-DDModeDeGrid=P Output-RestoringBeam=6
    Output-Also=onNeds Output-Name=image_full Predict-InitDicoModel=earlier.DicoModel Predict-ColName=None
""")
OXKAT = _options("""
    Data-MS=field.ms//D*//F0 Data-ChunkHours=0.5 Data-Sort=True Image-NPix=10125 Image-Cell=1.1 Facets-NFacets=4
    Facets-DiamMax=0.25 Facets-DiamMin=0.05 Facets-Padding=3.0 Facets-PSFOversize=1.5 Weight-Robust=0
    Comp-GridDecorr=0.01 Comp-DegridDecorr=0.01 Comp-Sparsification=0 Freq-NBand=8 Freq-NDegridBand=8 Beam-Model=FITS
    Beam-FITSFile=beams/meerkat_$(xy)_$(reim).fits Beam-CenterNorm=1 Beam-Smooth=0 Beam-NBand=10 Beam-DtBeamMin=1
    Beam-FITSParAngleIncDeg=0.5 Beam-FITSFeedSwap=1 DDESolutions-DDSols= DDESolutions-DDModeGrid=AP Deconv-Mode=Hogbom
    Deconv-MaxMajorIter=5 Deconv-MaxMinorIter=100000 Deconv-Gain=0.15 Deconv-FluxThreshold=3e-6 Deconv-PeakFactor=0.1
    Deconv-RMSFactor=3 Mask-Auto=1 Mask-SigTh=4.5 Output-Images=DdPMmRrIikz
""")
CARACAL = _options("""
    Data-MS=a.ms,b.ms Data-ColName=CORRECTED_DATA Data-ChunkHours=0.05 Output-Mode=Clean Output-Name=field-DD-precal
    Output-Images=dmcrioekzp Image-NPix=8000 Image-Cell=1.3 Facets-NFacets=24 Weight-ColName=WEIGHT Weight-Mode=Briggs
    Weight-Robust=-0.4 Freq-NBand=10 Freq-NDegridBand=15 Deconv-RMSFactor=0.0 Deconv-PeakFactor=0.25 Deconv-Mode=Hogbom
    Deconv-MaxMinorIter=100000 Deconv-Gain=0.1 Deconv-FluxThreshold=1e-06 Deconv-AllowNegative=True
    Hogbom-PolyFitOrder=6 Parallel-NCPU=0 Predict-ColName=MODEL_DATA Log-Memory=True Cache-Reset=True Log-Boring=True
    Mask-External=mask.fits
""")
