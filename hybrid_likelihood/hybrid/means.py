"""The stage "means": the response R and the noise bias b of each PCL weight, from its coupling matrices.

The QML's mean, and the exact response at low multipoles, come from the same sums as the covariance, and so belong to
the next stage.
"""

from ..model.analysis import Analysis, WeightChoice
from ..model.survey import Survey
from ..parallel.sharing import map_over_ranks
from ..pcl.means import weight_means
from ..plan.plan import Plan
from ..plan.weight_maps import transform_weights
from ..quadratic.component import Component, CoupledPower, Mean
from ..spectra.channels import Pair
from ..sphere.pixels.products import PixelProducts
from .results import Components, CouplingMeans


def _weight_means(
    analysis: Analysis, plan: Plan, component: Component, exact_lmax: int, products: PixelProducts
) -> tuple[dict[Pair, Mean], CoupledPower]:
    """The means of one weight. Bands up to `exact_lmax` need less care, as an exact response will replace theirs."""
    means, coupled_power = weight_means(
        component,
        analysis.survey,
        analysis.fiducial,
        signal_lmax=plan.signal_lmax,
        exact_lmax=exact_lmax,
        options=analysis.options,
        products=products,
    )
    for mean in means.values():
        mean.response[:, :, :2] = 0  # a theory's monopole and dipole are not used
    return means, coupled_power


def means_of_all_weights(
    analysis: Analysis, plan: Plan, components: Components, products: PixelProducts
) -> CouplingMeans:
    """The means of every weight, for an analysis whose covariance has a closed form."""
    transform_weights(analysis, plan, products)

    def of_weight(name: str) -> tuple[dict[Pair, Mean], CoupledPower]:
        return _weight_means(analysis, plan, components[name], plan.exact_lmax, products)

    means = {}
    coupled_power = {}
    results = map_over_ranks(of_weight, list(plan.weights), "Coupling matrices")
    for name, result in zip(plan.weights, results, strict=True):
        means[name], coupled_power[name] = result
    return CouplingMeans(means, coupled_power)


def _has_closed_form(survey: Survey, choice: WeightChoice) -> bool:
    """Whether a weight's mean follows from coupling matrices, where the covariance is sampled."""
    if any(observed.filtering or observed.fine_nside for observed in survey):
        return False
    polarised_maps = [observed for observed in survey if "U" in observed.stokes.name]
    has_polarised_templates = any(observed.templates[:, -2:].any() for observed in polarised_maps)
    return not (choice.purify and has_polarised_templates)


def weights_with_closed_form(survey: Survey, plan: Plan) -> list[str]:
    """The names of the plan's weights whose means follow from coupling matrices."""
    return [name for name, choice in plan.weights.items() if _has_closed_form(survey, choice)]


def means_with_closed_form(
    analysis: Analysis, plan: Plan, components: Components, products: PixelProducts
) -> CouplingMeans:
    """The means of the weights that have a closed form, for an analysis whose covariance is sampled."""
    transform_weights(analysis, plan, products)
    names = weights_with_closed_form(analysis.survey, plan)

    def of_weight(name: str) -> dict[Pair, Mean]:
        return _weight_means(analysis, plan, components[name], 0, products)[0]

    return CouplingMeans(dict(zip(names, map_over_ranks(of_weight, names, "Coupling matrices"), strict=True)), {})
