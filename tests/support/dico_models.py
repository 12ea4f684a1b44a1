"""DicoModels in the layouts that DDFacet writes, made with Python's own pickle."""

import collections

import numpy as np

SIDE, CELL_ARCSEC, REFERENCE = 65, 20.0, 150e6
STAMP = np.outer([1, 2, 5], [1, 3, 2]) / 48  # lopsided, to show a mirrored or swapped axis


def dico_model(kind, components, **more):
    settings = collections.OrderedDict(
        Image=collections.OrderedDict(Cell=CELL_ARCSEC, PhaseCenterRADEC=None), RIME={"PolMode": "I"}
    )
    shape = (2, 1, np.int64(SIDE), np.int64(SIDE))
    return {
        "Type": kind,
        "RefFreq": np.float64(REFERENCE),
        "ModelShape": shape,
        "GD": settings,
        "Comp": components,
    } | more


def _single(*values):
    return np.array(values, np.float32)


def _ssd3():
    planes = np.zeros((3, SIDE, SIDE), np.float32)
    planes[:, 40, 22] = 2, -0.5, 0.25
    return dico_model("SSD3", {"Vals": planes}, PastModels=collections.deque([planes], 2))


def _hmp():
    wide = {"ModelType": "Gaussian", "Scale": 1, "ModelParams": (np.float32(1), 1.0, 0), "Model": STAMP}
    point = {"ModelType": "Delta", "Scale": 0, "ModelParams": (0, 0, 0)}
    scales = [shape | {"Alpha": np.float64(alpha)} for alpha in (0, -1) for shape in (point, wide)]
    return dico_model("HMP", {(40, 22): {"SolsArray": _single([1], [0], [0.5], [3])}}, ListScales=scales)


def _stamped(spectrum):
    return [(39 + dx, 21 + dy, lambda r, share=share: share * spectrum(r)) for (dx, dy), share in np.ndenumerate(STAMP)]


def _curved(r):
    return 2 * r ** (-0.5 + 0.25 * np.log(r))


_KEY = np.int64(40), np.int64(22)
# Each with what it means: x, y and the flux at a frequency of r times the reference.
EXAMPLES = {
    "SSD": (
        dico_model(
            "SSD",
            {_KEY: {"Vals": [_single(2, -0.5), _single(0.25, 1)]}, (0, 64): {"Vals": [_single(-1, 0)]}},
            SolveParam=["S", "Alpha"],
        ),
        [(40, 22, lambda r: 2 * r**-0.5 + 0.25 * r), (0, 64, lambda r: -1 + 0 * r)],
    ),
    "SSD2": (
        dico_model("SSD2", {_KEY: {"Vals": [_single(2, -0.5, 0.25)]}}, SolveParam=["Poly0", "Poly1", "Poly2"]),
        [(40, 22, _curved)],
    ),
    "SSD3": (_ssd3(), [(40, 22, _curved)]),
    "HMP": (_hmp(), [(40, 22, lambda r: 1 + 0.5 / r), *_stamped(lambda r: 3 / r)]),
    "Hogbom": (
        dico_model("Hogbom", {_KEY: {"SolsArray_I": _single(3, -2, 0.5)}}, ListScales="Delta"),
        [(40, 22, lambda r: 3 - 2 * r + 0.5 * r**2)],
    ),
    "WSCMS": (
        dico_model(
            "WSCMS",
            {
                0: {"NumComps": np.ones(1), (5, 6): {"SolsArray": _single(1, 1)}},
                1: {_KEY: {"SolsArray": _single(4, -1)}},
            },
            Scale_Info={1: {"kernel": STAMP}},
        ),
        [(5, 6, lambda r: 1 + r), *_stamped(lambda r: 4 - r)],
    ),
}
