"""Runs the workflow for a request, and delivers its results."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from facetflow.stages.core.formats.measurement_set import MeasurementSet, describe
from facetflow.stages.core.formats.solutions.files import is_path
from facetflow.stages.core.maths.geometry import ImageGrid
from facetflow.stages.core.options import Options
from facetflow.stages.core.products.facets import Facets
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime import log
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.core.sky.dico.write import write_dico_model
from facetflow.workflow.frontends.ddfacet import images
from facetflow.workflow.frontends.ddfacet.defaults import parset_text, spelt_values, typed_settings
from facetflow.workflow.frontends.ddfacet.facet_files import read_shifts, shifts_of, square_region, write_facet_files
from facetflow.workflow.frontends.ddfacet.request import Request
from facetflow.workflow.frontends.scratch import Scratch, scratch_folder
from facetflow.workflow.planning.layout import Layout
from facetflow.workflow.settings.config import parse_config, resolve_ms
from facetflow.workflow.settings.config_text import Setting, config_lines
from facetflow.workflow.settings.config_yaml import parse_yaml

_PATH_KEYS = ("facets.directions", "beam.files", "deconvolve.mask", "deconvolve.initial_model")


def carry_out(request: Request, command: str) -> None:
    config = "\n".join(config_lines([_with_absolute_paths(setting) for setting in request.translation.settings]))
    options = parse_config(parse_yaml(config, "the options"), source="the options")
    shifts = read_shifts(request.shifts) if request.shifts else None
    if request.column:
        _check_column(request, options)
    name = Path(request.name).absolute()
    name.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(Path(request.entries["cache-dir"].text or name.parent), command, [name]) as scratch:
        cores = f"--cores={request.cores or 'all'}"
        if request.mode != "Predict":
            scratch.run("run", config, cores)
            summary = json.loads(Layout(scratch.results).summary.read_text())
            if not request.cleans and any(cycle["action"] == "undone" for cycle in summary["cycles"]):
                raise InputError(f"{request.model} makes the residual worse. Give the model of these data.")
        if request.column:
            scratch.run("predict", config, cores, *_prediction(request, options, scratch))
        write_text(Path(f"{request.name}.parset"), parset_text(request.entries))
        facets = Facets.read(Layout(scratch.results, predicts=request.mode == "Predict").facets)
        write_facet_files(request.name, facets)
        if request.mode == "Predict":
            return
        Path(f"{request.name}.report.html").write_bytes(Layout(scratch.results).report.read_bytes())
        made = images.Images(scratch.results / "images", facets, request.name, spelt_values(request.entries))
        if shifts is not None:
            made.write_shifted(shifts_of(facets, shifts))
        else:
            if request.mode == "Clean" and options.deconvolve.max_cycles:
                _write_model(request, Model.read(scratch.results / "model.h5"), facets, summary)
            _write_images(request, made, options)
    log.logger.info("The results are now in %s.*, under DDFacet's names.", request.name)


def _with_absolute_paths(setting: Setting) -> Setting:
    value = setting.value
    if setting.key == "ms":
        value = [str(path.absolute()) for path in resolve_ms([value] if isinstance(value, str) else value)]
    elif setting.key == "solutions":
        keys = ["file" if is_path(value["file"]) else "folder"]
        value = value | {key: _absolute(value[key]) for key in keys if key in value}
    elif setting.key in _PATH_KEYS:
        value = _absolute(value) if isinstance(value, str) else [_absolute(one) for one in value]
    return replace(setting, value=value)


def _absolute(name: str) -> str:
    is_word = name in ("auto", "none") or name.startswith("$(ms)")
    return name if is_word else str(Path(os.path.expanduser(name)).absolute())  # noqa: PTH111 (Path's may raise)


def _check_column(request: Request, options: Options) -> None:
    for path in () if request.may_overwrite else options.ms:
        with MeasurementSet(path) as ms:
            if request.column in ms.columns:
                raise InputError(f"{path} has a column {request.column}. Name another, or give --Predict-Overwrite=1.")


def _prediction(request: Request, options: Options, scratch: Scratch) -> list[str]:
    model = _absolute(request.model) if request.model and not request.cleans else scratch.results / "model.h5"
    words = [f"--model={model}", f"--column={request.column}", "--overwrite", "--set=data.predict_selected=true"]
    if request.square:
        first = describe(options.ms[0], options.data, position=options.image.centre, most_rows=1, coordinates_only=True)
        grid = ImageGrid(*options.image.size, options.image.cell, first.observation.centre)
        write_text(region := scratch.folder / "square.reg", square_region(grid, request.square.side))
        words += [f"--region={region}", *["--outside"] * (not request.square.is_kept)]
    return words


def _write_model(request: Request, model: Model, facets: Facets, summary: dict[str, Any]) -> None:
    path = Path(f"{request.name}.DicoModel")
    if model.stokes != "I":
        log.warn(f"{path} holds Stokes I alone. The model images have {model.stokes}.")
    if model.outliers:
        log.warn(f"{path} lacks the {len(model.outliers)} components that lie beyond the image. Make the image larger.")
    frequency, fringe = summary["facts"]["restore"]["frequency_hz"], summary["plan"]["longest_uv"] * model.grid.cell
    write_dico_model(path, model, facets, typed_settings(request.entries), frequency, fringe, summary["noise"] or 0)


def _write_images(request: Request, made: images.Images, options: Options) -> None:
    pictures = dict(images.PSF) if request.mode != "Dirty" else {}
    if request.mode != "PSF":
        pictures |= images.LESS_THE_MODEL if request.model and not request.cleans else images.DIRTY
    if request.mode == "Clean" and options.deconvolve.max_cycles:
        pictures |= images.DECONVOLVED
    cubes = [one for letter, one in pictures.items() if letter in request.cubes and letter in images.CUBE_LETTERS]
    for picture in dict.fromkeys(cubes):
        made.write_cube(picture, options.image.bands or 1)
    for picture in dict.fromkeys(one for letter, one in pictures.items() if letter in request.images):
        made.write(picture)
