"""The stage "filters": each component's filter for each map, and the statistic that it makes for each pair."""

from ..filters.low_multipoles import LowMultipoles
from ..model.analysis import Analysis
from ..pcl.component import pcl_filters, pcl_statistics
from ..pcl.projection import projection_lmax
from ..plan.plan import Plan
from ..plan.weight_maps import transform_weights
from ..qml.component import patch_component, qml_component
from ..quadratic.component import Component
from ..sphere.pixels.products import PixelProducts
from .results import Components


def low_multipoles(analysis: Analysis, plan: Plan, products: PixelProducts) -> LowMultipoles:
    """The maker of the matrices between low multipoles, which the QML and the exact covariance are built from."""
    return LowMultipoles(
        analysis.maps,
        analysis.fiducial,
        products,
        lmax=plan.exact_lmax,
        sky_lmax=plan.sky_lmax,
        signal_lmax=plan.signal_lmax,
        dtype=plan.low_dtype,
    )


def pcl_components(analysis: Analysis, plan: Plan, products: PixelProducts) -> Components:
    """A pseudo-C_l component for each weight of the plan."""
    survey = analysis.survey
    transform_weights(analysis, plan, products)
    modes_lmax = max(plan.lmax, plan.sky_lmax, projection_lmax(survey, plan.lmax, plan.signal_lmax))
    bands = {pair: pair_plan.solved for pair, pair_plan in plan.pairs.items()}
    components = {}
    for name, choice in plan.weights.items():
        filters = pcl_filters(survey, choice, plan.lmax, modes_lmax, products)
        statistics = pcl_statistics(survey, filters, analysis.fiducial, bands, analysis.options.auto_spectra)
        components[name] = Component(name, tuple(range(len(survey))), filters, statistics)
    return components


def _qml(analysis: Analysis, plan: Plan, products: PixelProducts) -> Component:
    """The QML, in the basis of the points that cover a patch, or else of all the pseudo-a_lm up to its range."""
    auto_spectra = analysis.options.auto_spectra
    if plan.has_patch_qml:
        return patch_component(
            analysis.survey,
            analysis.fiducial,
            plan.qml_bands,
            auto_spectra,
            products,
            basis_lmax=plan.exact_lmax,
            signal_lmax=plan.signal_lmax,
        )
    # Any maps of the QML's own come last in an observation.
    numbers = range(len(analysis.maps) - len(analysis.qml_survey), len(analysis.maps))
    return qml_component(low_multipoles(analysis, plan, products), numbers, plan.qml_bands, auto_spectra)


def make_components(analysis: Analysis, plan: Plan, products: PixelProducts) -> Components:
    """The PCL components, and any QML."""
    components = pcl_components(analysis, plan, products)
    if plan.qml_bands:
        qml = _qml(analysis, plan, products)
        components[qml.name] = qml
    return components
