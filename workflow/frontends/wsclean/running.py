"""Imaging and prediction for a command line, each as a run of the workflow."""

import shlex
from dataclasses import replace
from pathlib import Path

from facetflow.stages.core.formats.measurement_set.centre import in_frame
from facetflow.stages.core.formats.regions import format_facets, read_regions
from facetflow.stages.core.maths.geometry import Direction, ImageGrid, convert_frame
from facetflow.stages.core.products.model import Model
from facetflow.stages.core.runtime.errors import InputError
from facetflow.stages.core.runtime.files import write_text
from facetflow.stages.degrid_predict.public import check_column
from facetflow.workflow.frontends.scratch import Scratch, scratch_folder
from facetflow.workflow.frontends.wsclean import translate
from facetflow.workflow.frontends.wsclean.command import Command
from facetflow.workflow.frontends.wsclean.deliver import Delivery
from facetflow.workflow.frontends.wsclean.models import read_band_models, same_pixels
from facetflow.workflow.frontends.wsclean.outputs import Interval, Outputs
from facetflow.workflow.frontends.wsclean.sets import Contents, has_samples, read_contents

# A prediction of some facets is meant to leave out the others.
_OF_SOME_FACETS = "of the image, which goes to the nearest directions|are used nowhere"


class Job:
    def __init__(self, command: Command, typed: list[str]) -> None:
        self._command, self._typed = command, shlex.join(typed)
        self._contents: Contents = read_contents(command)
        self._outputs = Outputs.of(command, self._contents)
        self._phase_centre = self._contents.observations[0].centre
        self._column = command.get("model-column", "MODEL_DATA")
        self._cores = [f"--cores={command.get('j')}"] * ("j" in command)

    def config_text(self) -> str:
        if "predict" not in self._command:
            return translate.imaging_config(self._command, self._outputs).text()
        interval = self._outputs.intervals[0]
        return self._prediction_config(interval, self._band_models(interval).grid).text()

    def run(self) -> list[str]:
        """Returns the files written."""
        command = self._command
        predicts = "predict" in command
        folder = Path(f"{command.prefix}-").parent
        for needed, flag in (folder, "name"), (parent := Path(command.get("temp-dir", folder)), "temp-dir"):
            if not needed.is_dir():
                raise InputError(f"-{flag}: the folder {needed} does not exist. Make it first.")
        for observation in self._contents.observations if command.fills_column else ():
            check_column(observation, self._column, "write", overwrite=predicts)
        sets = [Path(name).resolve() for name in command.sets]
        with scratch_folder(parent, self._typed, [command.prefix, predicts, self._column, *sets]) as scratch:
            if not predicts:
                return self._image(scratch)
            for interval in self._outputs.intervals:
                self._predict_images(scratch, interval)
        return []

    def _image(self, scratch: Scratch) -> list[str]:
        command, outputs, continues = self._command, self._outputs, "continue" in self._command
        config = translate.imaging_config(command, outputs, scratch.folder)
        options = {part: config.options(part) for part in config.parts}
        image = next(iter(options.values())).image
        centre = in_frame(Direction(*image.centre), self._phase_centre.frame) if image.centre else self._phase_centre
        grid = ImageGrid(*image.size, image.cell, centre)
        # As in WSClean, the earlier model is held fixed. A fit of its many pixels would follow the noise.
        for interval in outputs.intervals if continues else ():
            if not same_pixels((earlier := self._band_models(interval)).grid, grid):
                raise InputError(f"-continue: the models of {command.prefix} have other pixels. Give that run's -size.")
            earlier.write(translate.earlier_model(scratch.folder, interval))
        # WSClean gives a flagged band or interval images of zeros, where a run would be refused.
        empty = {part for part, own in options.items() if len(options) > 1 and not has_samples(own)}
        if len(empty) == len(options):
            raise InputError(f"every selected sample of {', '.join(command.sets[:3])} is flagged. Check the selection.")
        config = replace(config, parts={part: own for part, own in config.parts.items() if part not in empty})
        scratch.run("run", config.text(), "images", *self._cores)
        delivery = Delivery(command, outputs, self._contents, grid, scratch.results, empty)
        for interval in outputs.intervals:
            part = translate.part_name(command, interval, outputs.wide)
            delivery.deliver(
                interval, Model.read(translate.earlier_model(scratch.folder, interval)) if continues else None
            )
            if not command.fills_column or part in empty:
                continue
            if continues or translate.cleans_bands_alone(command):  # no one run has the whole model
                self._predict_images(scratch, interval)
            else:
                self._predict(scratch, interval, grid, scratch.results / part / "model.h5")
        return delivery.written

    def _band_models(self, interval: Interval) -> Model:
        return read_band_models(self._outputs, interval, translate.model_kind(self._command), self._phase_centre)

    def _predict_images(self, scratch: Scratch, interval: Interval) -> None:
        model = self._band_models(interval)
        model.write(path := scratch.folder / "bands.h5")
        words = ["--overwrite"]
        if "predict" in self._command and (region := self._chosen_facets(scratch)):
            words.append(f"--region={region}")
        self._predict(scratch, interval, model.grid, path, *words)

    def _predict(self, scratch: Scratch, interval: Interval, grid: ImageGrid, model: Path, *words: str) -> None:
        config = self._prediction_config(interval, grid).text()
        words = (f"--model={model}", f"--column={self._column}", *words, *self._cores)
        scratch.run("predict", config, *words, expected=_OF_SOME_FACETS)

    def _prediction_config(self, interval: Interval, grid: ImageGrid) -> translate.Config:
        centre = None if grid.centre == self._phase_centre else grid.centre
        size = grid.width, grid.height
        return translate.prediction_config(self._command, self._outputs, interval, size, grid.cell, centre)

    def _chosen_facets(self, scratch: Scratch) -> Path | None:
        """A file of the polygons whose sky is predicted. A facet's label is on its polygon or on its point."""
        wanted = [name.strip("{}") for name in self._command.get("select-facets", [])]
        if "facet-regions" not in self._command:
            if wanted:
                raise InputError("-select-facets needs -facet-regions.")
            return None
        path = Path(self._command.get("facet-regions")).absolute()
        if not wanted:
            return path
        labelled, polygon = [], None
        for shape in read_regions(path):
            polygon = shape if shape.kind == "polygon" else polygon
            if polygon and shape.label in wanted:
                corners = convert_frame(polygon.radec, polygon.frame, self._phase_centre.frame)
                labelled.append((shape.label, corners, corners[0]))
        if unknown := sorted(set(wanted) - {label for label, *_ in labelled}):
            raise InputError(f"-select-facets: {path} has no facet labelled {unknown[0]}. Check its text={{...}}.")
        write_text(chosen := scratch.folder / "chosen.reg", format_facets(labelled, self._phase_centre))
        return chosen
