"""Every kind of product, for opening a file whose kind is not known beforehand."""

from pathlib import Path

import h5py

from facetflow.stages.core.products.base import Product, open_hdf5
from facetflow.stages.core.products.by_channel import ByChannel
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.images import Cube, FacetImages, Psfs
from facetflow.stages.core.products.island_fits import IslandFits
from facetflow.stages.core.products.jones import Jones
from facetflow.stages.core.products.mask import Mask
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.products.visibilities import Residuals, Visibilities
from facetflow.stages.core.products.weights import Weights
from facetflow.stages.core.runtime.errors import InputError

PRODUCTS: tuple[type[Product], ...] = (
    Visibilities,
    Weights,
    Facets,
    Jones,
    Psfs,
    FacetImages,
    Cube,
    Model,
    Mask,
    Residuals,
    ByChannel,
    IslandFits,
)


def is_product(path: Path) -> bool:
    if not (path.is_file() and h5py.is_hdf5(path)):
        return False
    with open_hdf5(path) as file:
        return "kind" in file.attrs and "format_version" in file.attrs


def read_product(path: Path) -> Product:
    with open_hdf5(path) as file:
        kind = file.attrs.get("kind")
    for product in PRODUCTS:
        if kind == product.KIND:
            return product.read(path)
    found = f"a product of kind '{kind}', which this version does not know" if kind else "not a facetflow product"
    raise InputError(f"{path} is {found}. Check the file name.")
