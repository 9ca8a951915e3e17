"""The stage "covariance" in closed form: the exact covariance at low multipoles, and the analytic model above.

The sums that give the exact covariance give the exact response too, so this stage also completes the means.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from ..arrays import Array
from ..covariance.anisotropy import NoiseAnisotropy
from ..covariance.edge_scatter import EdgeScatter
from ..covariance.exact import NPARTS, exact_moments
from ..covariance.joint import Corners, CovarianceModel, JointCovariance
from ..covariance.sources import leaked_share, white_sources
from ..covariance.xi_matrices import XiMatrices, product_lmax
from ..errors import InputError
from ..model.analysis import Analysis
from ..plan.memory import kept_xi_matrices
from ..plan.plan import Plan
from ..plan.weight_maps import transform_weights
from ..qml.response import qml_means
from ..quadratic.component import Component
from ..quadratic.folding import with_folded_power, with_local_window
from ..spectra.channels import Pair
from ..sphere.pixels.products import PixelProducts
from .filters import low_multipoles
from .results import BModeResponse, Components, CouplingMeans, Means, Moments


def _exact_errors(component: Component, corners: Corners) -> dict[Pair, Array]:
    """The standard deviation of each row of a component that ends within the exact range."""
    errors = {}
    for pair, statistic in component.statistics.items():
        name = component.name, pair
        variances = statistic.bin_both(corners[name, name].sum(axis=0)).diagonal()
        errors[pair] = np.sqrt(np.abs(variances))  # the model of the small scales can make them negative
    return errors


def exact_block(
    analysis: Analysis, plan: Plan, components: Components, coupling_means: Means, products: PixelProducts
) -> tuple[Corners, Means, dict[str, BModeResponse]]:
    """The exact covariance; every mean, with the exact response where that reaches; and the QML's response to B."""
    low = low_multipoles(analysis, plan, products)
    without_mean = [name for name in components if name not in coupling_means]
    responses, blocks = exact_moments([components[name] for name in [*plan.exact_weights, *without_mean]], low)
    corners = {}
    for (a, b), block in blocks.items():
        for first, second in product(components[a].statistics, components[b].statistics):
            corners[(a, first), (b, second)] = block.between(first, second)

    means = dict(coupling_means)
    for name in plan.exact_weights:
        means[name] = responses[name].merged_into(means[name])
    b_responses = {}
    for name in without_mean:
        errors = _exact_errors(components[name], corners)
        allowed_bias = {pair: analysis.options.most_bias * sigma for pair, sigma in errors.items()}
        means[name] = qml_means(components[name], responses[name], low, allowed_bias)
        b_responses[name] = BModeResponse(responses[name].last_row_traces, responses[name].b_modes)
    return corners, means, b_responses


def _refuse_negative_variances(corners: Corners) -> None:
    """Stop if the white-noise model of the small scales has given any multipole a negative variance."""
    for (left, right), corner in corners.items():
        if left == right and (np.einsum("pslsl->sl", corner) < 0).any():
            raise InputError(
                "The fiducial BB and the noise are too faint beside the E that the mask's edges leak, so the QML has "
                "no covariance in closed form. Give a fiducial with lensing, apodise the mask, or set 'qml: false'."
            )


def joint_covariance(
    analysis: Analysis, plan: Plan, moments: Moments, model: CovarianceModel, products: PixelProducts
) -> JointCovariance:
    """The maker of the covariance's blocks between any two statistics."""
    transform_weights(analysis, plan, products, product_lmax(plan.lmax))
    xi = XiMatrices(products, plan.lmax, kept_xi_matrices(plan))
    anisotropy = NoiseAnisotropy(analysis.survey, products)
    edge_scatter = EdgeScatter(
        analysis, moments.components, moments.means, products, exact_lmax=plan.exact_lmax, signal_lmax=plan.signal_lmax
    )
    return JointCovariance(moments.components.values(), moments.means, model, xi, anisotropy, edge_scatter)


def _with_pixel_averaging(analysis: Analysis, moments: Moments, joint: JointCovariance) -> Moments:
    """The moments of maps whose pixels are averages of finer ones: with the local pixel window, and folded power."""
    # A QML with maps of its own does not read the averaged ones.
    components = [component for component in moments.components.values() if component.maps[0] == 0]
    means = dict(moments.means)
    allowed_biases = []
    for component in components:
        means[component.name] = with_local_window(component, means[component.name], analysis.survey)
        allowed_bias = {}
        for pair in component.statistics:
            name = component.name, pair
            allowed_bias[pair] = analysis.options.most_bias * np.sqrt(joint.block(name, name)[0].diagonal())
        allowed_biases.append(allowed_bias)
    if components:
        means |= with_folded_power(components, means, analysis.survey, analysis.fiducial, allowed_biases)
    return replace(moments, means=means)


def closed_form_moments(
    analysis: Analysis, plan: Plan, components: Components, coupling: CouplingMeans, products: PixelProducts
) -> tuple[Moments, CovarianceModel]:
    """The components with their final means, and the model of the covariance between all their statistics."""
    survey = analysis.survey
    transform_weights(analysis, plan, products)
    corners, means, b_responses = exact_block(analysis, plan, components, coupling.means, products)
    if plan.is_exact_block_rough:
        _refuse_negative_variances(corners)
    products.trim(product_lmax(plan.lmax))  # no later step needs the longer transforms

    powers = coupling.coupled_power
    sources = white_sources(survey, list(powers.values()), products) if powers else []
    model = CovarianceModel(corners, dict(zip(powers, sources, strict=True)))
    moments = Moments(
        components={name: component.trimmed() for name, component in components.items()},
        means=means,
        nparts=NPARTS if any(observed.has_noise for observed in analysis.maps) else 1,
        leaks={name: leaked_share(survey, power, analysis.fiducial) for name, power in powers.items()},
        b_responses=b_responses,
    )
    if any(observed.fine_nside for observed in survey):
        moments = _with_pixel_averaging(analysis, moments, joint_covariance(analysis, plan, moments, model, products))
    return moments, model
