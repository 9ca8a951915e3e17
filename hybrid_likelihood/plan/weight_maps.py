"""The maps of the planned PCL weights, and how far their transforms go."""

from ..model.analysis import Analysis, WeightChoice
from ..model.survey import Survey
from ..pcl.weights.maps import with_maps
from ..pcl.weights.truncation import Truncation
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .plan import Plan


def _maps_of(choice: WeightChoice, survey: Survey) -> list[PixelMap]:
    """Each different map of a weight, once."""
    maps = []
    for observed, by_field in zip(survey, choice.made, strict=True):
        maps += [PixelMap(observed.grid, values) for values in by_field]
    return list(dict.fromkeys(maps))


def make_weight(
    choice: WeightChoice, analysis: Analysis, plan: Plan, products: PixelProducts
) -> tuple[WeightChoice, int]:
    """A weight with its maps, and the multipole at which their spectra may be cut.

    The maps are transformed that far at once, so that every shorter transform comes from that one.
    """
    options = analysis.options
    choice = with_maps(choice, analysis.survey, plan.noises, options.tolerance, plan.signal_lmax)
    maps = _maps_of(choice, analysis.survey)
    end = plan.weight_lmax
    if plan.may_cut_weights:
        truncation = Truncation(analysis.survey, analysis.fiducial, plan.lmax, plan.signal_lmax)
        end = truncation.last(maps, options.most_bias / 2, products)
    for weight in maps:
        products.truncate([weight], end)
    return choice, end


def transform_weights(analysis: Analysis, plan: Plan, products: PixelProducts, lmax: int | None = None) -> None:
    """Make `products` hold the weights' transforms, cut where the plan says or at `lmax` if that comes first.

    A stage that reads the weights' spectra starts with this, and so gives the same result whichever stages have used
    the cache before it.
    """
    for name, end in plan.weight_ends.items():
        for weight in _maps_of(plan.weights[name], analysis.survey):
            products.truncate([weight], end if lmax is None else min(end, lmax))
