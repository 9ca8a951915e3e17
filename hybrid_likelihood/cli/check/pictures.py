"""Pictures of each map as it was read, and of its PCL weights.

Matplotlib is slow to import, so it is loaded only once pictures are asked for.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from ...config.experiment import Experiment
from ...config.inspection import Inspected
from ...hybrid.outline import Outline
from ...io import outputs
from ...pcl.weights.maps import weight_maps

_PICTURE_NAME = re.compile(r"check_(maps_\d+(_low_resolution)?|weights_\d+)\.png")


def check_picture_folder(folder: Path) -> None:
    """Refuse a folder in which a picture, of whichever map, would replace a file that is not one of our plots."""
    from ...plotting.figures import PLOT

    existing_paths = [path for path in sorted(folder.glob("check_*.png")) if _PICTURE_NAME.fullmatch(path.name)]
    outputs.check_outputs(dict.fromkeys([folder / "check_maps_0.png", *existing_paths], PLOT))


def draw_map(inspected: Inspected, experiment: Experiment, folder: Path) -> Path:
    """Draw a map with its mask, noise and beam, and return the picture's path."""
    from ...plotting.figures import save_figure
    from ...plotting.inputs import map_figure

    observed = inspected.model
    signal = experiment.analysis.fiducial.signal_level(observed, min(experiment.lmax, observed.signal_lmax))
    figure = map_figure(f"{inspected.key}, in {experiment.coordinates} coordinates", observed, inspected.values, signal)
    key_words = re.findall(r"[a-z0-9]+", inspected.key)
    return save_figure(figure, folder / f"check_{'_'.join(key_words)}.png")


def draw_weights(outline: Outline, folder: Path) -> Iterator[Path]:
    """Draw the PCL weights of each map that does not share an earlier map's, and yield the pictures' paths.

    Weights that are solved for a range of multipoles take long to make, and are left out.
    """
    from ...plotting.figures import save_figure
    from ...plotting.inputs import weight_figure

    analysis = outline.designed
    plan = outline.design_plan
    survey = analysis.survey
    weights_by_name = {}
    for name, choice in plan.weights.items():
        is_solved_for = bool(choice.span[1])
        if not is_solved_for:
            weights_by_name[name] = weight_maps(choice, survey, plan.noises, analysis.options.tolerance)
    if not weights_by_name:
        return
    for number in sorted(set(survey.patches())):
        map_weights = {name: weights[number] for name, weights in weights_by_name.items()}
        observed = survey[number]
        first_map = number if outline.sharing is None else outline.sharing.reduced_maps.index(number)
        figure = weight_figure(f"The weights of maps[{first_map}]", map_weights, observed.stokes, observed.grid)
        yield save_figure(figure, folder / f"check_weights_{first_map}.png")
