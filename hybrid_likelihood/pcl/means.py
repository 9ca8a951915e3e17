"""The mean of one weight's statistics, with all that its filters do: coupling, removal of modes and purification."""

from ..filters.pure import PureTransform
from ..model.analysis import Options
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component, CoupledPower, Mean
from ..spectra.channels import Pair
from ..sphere.pixels.products import PixelProducts
from .projected_response import add_projection
from .projection import choose_projections
from .pure_response import write_pure_rows
from .response import pcl_means


def weight_means(
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    *,
    signal_lmax: int,
    exact_lmax: int,
    options: Options,
    products: PixelProducts,
) -> tuple[dict[Pair, Mean], CoupledPower]:
    """Compute the response R and the noise bias b in <q> = R C + b, for the pseudo-C_l q of one weight.

    The rows of a purified B take no account of removed modes, so they are wrong if Q and U have templates.

    Parameters
    ----------
    component
        The weight's filters, and the statistic of each pair of channels.
    survey
        The maps.
    fiducial
        The sky whose shape the response to the removed modes assumes, within each range of multipoles.
    signal_lmax
        The highest multipole of the sky.
    exact_lmax
        The caller will replace the response up to here by an exact one, so those bands need less care.
    options
        The settings, whose tolerance sets how closely the removal of modes is followed.
    products
        The cache of the weights' transforms.

    Returns
    -------
    means
        For each pair, R as (n_spectra n_bands, n_spectra, signal_lmax + 1), and b as (n_spectra n_bands,).
    coupled_power
        The spectra from which the analytic covariance is made. They are those of the plain weights.
    """
    # A response can take gigabytes, so the later steps write into the arrays that the first one makes.
    means, coupled_power = pcl_means(component, survey, fiducial, signal_lmax, products)
    transforms = [map_filter.transform for map_filter in component.filters]
    if any(len(transform.modes) for transform in transforms):
        projections = choose_projections(
            transforms, survey, fiducial, coupled_power, signal_lmax, options.most_bias, products
        )
        add_projection(component, projections, survey, fiducial, exact_lmax, options.tolerance, products, out=means)
    if any(isinstance(transform, PureTransform) for transform in transforms):
        write_pure_rows(component, survey, signal_lmax, out=means)
    return means, coupled_power
