"""Every component of the hybrid, with its mean and the covariance between all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..covariance.analytic import XiMatrices, product_lmax
from ..covariance.anisotropy import NoiseAnisotropy
from ..covariance.exact import NPARTS, exact_moments
from ..covariance.joint import JointCovariance
from ..covariance.sources import leaked_share, white_sources
from ..filters.low_multipoles import LowMultipoles
from ..model.analysis import Analysis, WeightChoice
from ..parallel.runtime import track
from ..pcl.component import pcl_filters, pcl_statistics
from ..pcl.projection import add_projection, projection_lmax
from ..pcl.response import pcl_means
from ..pcl.weight_range import Truncation
from ..pcl.weights import with_maps
from ..plan.memory import kept_xi_matrices
from ..plan.plan import Plan
from ..qml.component import qml_component
from ..qml.response import qml_means
from ..quadratic.component import Component, CoupledPower, Mean
from ..quadratic.folding import use_local_window, with_folded_power
from ..spectra.channels import Pair
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts


@dataclass(frozen=True, eq=False)
class Moments:
    """Dicts are by the components' names."""

    components: dict[str, Component]
    means: dict[str, dict[Pair, Mean]]
    leaks: dict[str, Array]  # `leaked_share`, for each component whose covariance is analytic at high l
    own_modes: dict[str, tuple[Array, Array]]  # the QML's `LowResponse.own_modes` and `b_modes`
    nparts: int  # of a covariance: 1 without noise

    def of_pair(self, pair: Pair) -> list[str]:
        """The components that measure a pair."""
        return [name for name, component in self.components.items() if pair in component.statistics]


def made_weight(choice: WeightChoice, analysis: Analysis, plan: Plan, products: PixelProducts) -> WeightChoice:
    """With its maps, whose longest transforms are done first so that all others come from them."""
    choice = with_maps(choice, analysis.survey, plan.noises, analysis.options.tolerance, plan.signal_lmax)
    maps = zip(analysis.survey, choice.made, strict=True)
    weights, last = list(dict.fromkeys(PixelMap(one.grid, w) for one, own in maps for w in own)), plan.weight_lmax
    if plan.may_cut_weights:
        truncation = Truncation(analysis.survey, analysis.fiducial, plan.lmax, plan.signal_lmax)
        last = truncation.last(weights, analysis.options.most_bias / 2, products)
    for weight in weights:
        products.truncate([weight], last)
    return choice


def pcl_component(analysis: Analysis, plan: Plan, name: str, products: PixelProducts) -> Component:
    survey, options, choice = (
        analysis.survey,
        analysis.options,
        made_weight(plan.weights[name], analysis, plan, products),
    )
    modes_lmax = max(plan.lmax, plan.sky_lmax, projection_lmax(survey, plan.lmax, plan.signal_lmax))
    filters = pcl_filters(survey, choice, plan.lmax, modes_lmax, products)
    bands = {pair: own.solved for pair, own in plan.pairs.items()}
    statistics = pcl_statistics(survey, filters, analysis.fiducial, bands, options.auto_spectra)
    return Component(name, tuple(range(len(survey))), filters, statistics)


def pcl_mean(
    component: Component, analysis: Analysis, plan: Plan, products: PixelProducts
) -> tuple[dict[Pair, Mean], CoupledPower]:
    """In closed form, for the component's scalar weights."""
    survey, fiducial = analysis.survey, analysis.fiducial
    means, power = pcl_means(component, survey, fiducial, plan.signal_lmax, products)
    add_projection(
        means,
        component,
        survey,
        fiducial,
        power,
        signal_lmax=plan.signal_lmax,
        exact_lmax=0 if plan.is_sampled else plan.exact_lmax,
        options=analysis.options,
        products=products,
    )
    for mean in means.values():
        mean.response[:, :, :2] = 0
    return means, power


def _qml(analysis: Analysis, plan: Plan, low: LowMultipoles) -> Sequence[Component]:
    if not plan.qml_bands:
        return []
    numbers = range(len(analysis.maps) - len(analysis.survey), len(analysis.maps))
    return [qml_component(low, numbers, plan.qml_bands, analysis.options.auto_spectra)]


def _allowed_bias(component: Component, joint: JointCovariance, most_bias: float) -> dict[Pair, Array]:
    names = [(component.name, pair) for pair in component.statistics]
    return {name[1]: most_bias * np.sqrt(joint.block(name, name)[0].diagonal()) for name in names}


def find_moments(analysis: Analysis, plan: Plan, products: PixelProducts) -> tuple[Moments, JointCovariance]:
    """Build each component, then the exact block, and then the model of the covariance above it."""
    survey, fiducial = analysis.survey, analysis.fiducial
    components, means, powers = {}, {}, {}
    for name in track(list(plan.weights), "Coupling matrices"):
        components[name] = pcl_component(analysis, plan, name, products)
        means[name], powers[name] = pcl_mean(components[name], analysis, plan, products)

    ranges = {"lmax": plan.exact_lmax, "sky_lmax": plan.sky_lmax, "signal_lmax": plan.signal_lmax}
    low = LowMultipoles(analysis.maps, fiducial, products, **ranges, dtype=plan.low_dtype)
    used_low = [components[name] for name in plan.exact_weights]
    qml = _qml(analysis, plan, low)
    responses, exact = exact_moments([*used_low, *qml], low)
    for component in used_low:
        for pair, mean in means[component.name].items():
            responses[component.name].patch(pair, mean.response)
    for component in qml:
        name, block = component.name, exact[component.name, component.name]
        errors = {
            p: np.sqrt(s.bin_both(block.between(p, p).sum(axis=0)).diagonal()) for p, s in component.statistics.items()
        }
        allowed = {pair: analysis.options.most_bias * sigma for pair, sigma in errors.items()}
        components[name], means[name] = component, qml_means(component, responses[name], low, allowed)
    del low
    products.trim(product_lmax(plan.lmax))

    components = {name: component.trimmed() for name, component in components.items()}
    sources = dict(zip(powers, white_sources(survey, list(powers.values()), products), strict=True)) if powers else {}
    moments = Moments(
        components=components,
        means=means,
        leaks={name: leaked_share(survey, power, fiducial) for name, power in powers.items()},
        own_modes={one.name: (responses[one.name].own_modes, responses[one.name].b_modes) for one in qml},
        nparts=NPARTS if any(one.has_noise for one in analysis.maps) else 1,
    )
    xi = XiMatrices(products, plan.lmax, kept_xi_matrices(plan))
    joint = JointCovariance(list(components.values()), sources, exact, xi, NoiseAnisotropy(survey, products), means)
    if any(one.fine_nside for one in survey) and (own := [one for one in components.values() if one.maps[0] == 0]):
        for one in own:
            use_local_window(one, means[one.name], survey)
        limits = [_allowed_bias(one, joint, analysis.options.most_bias) for one in own]
        means |= with_folded_power(own, means, survey, fiducial, limits)
    return moments, joint
