"""The stages of the precompute, which makes all that does not depend on the values of the maps.

| Stage       | Its result                                                           | Where                          |
|-------------|----------------------------------------------------------------------|--------------------------------|
| plan        | The bands, the weights' maps and the ranges of multipoles            | plan/                          |
| filters     | Each component's filter for each map, and statistic for each pair    | filters.py                     |
| means       | The response and noise bias of each PCL weight                       | means.py                       |
| covariance  | The covariance of all the statistics, and the rest of the means      | *_moments.py                   |
| combination | Deconvolution, and the hybrid's weights of equation 44               | solution/                      |
| check       | The covariance, measured by probes and corrected                     | check.py                       |

Maps of galaxies need one further stage, which prepares their mean counts and dipoles (galaxies/tracer_maps.py).

Each stage is a function of the earlier results, and changes none of them. The stages also share `products`, which is
only a cache of transforms: each gives the same result from an empty one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, Protocol, TypeVar

from ..model.analysis import Analysis
from ..model.cropping import cropped
from ..plan.leaks import complete_plan
from ..plan.memory import check_memory
from ..plan.plan import Plan, make_plan
from ..remarks import collect_remarks, warn
from ..sphere.pixels.products import PixelProducts
from .check import check_covariance
from .closed_form_moments import closed_form_moments
from .estimators import assemble_operators
from .filters import filters_with_harmonic_qml, filters_with_patch_qml
from .galaxies.measured_mean import with_mean_scatter
from .galaxies.tracer_maps import tracer_maps
from .means import means_of_all_weights, means_with_closed_form
from .operators import Operators
from .record import PrecomputeRecord
from .results import Combination, Components, CouplingMeans, Moments
from .sampled_moments import sampled_moments
from .solution.pair import combine_by_least_squares
from .solution.sampled import combine_band_by_band

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Covariance = TypeVar("Covariance")


@dataclass(frozen=True)
class Method(Generic[Covariance]):
    """A way to find the means and the covariance, as the four stages that depend on it."""

    filters: Callable[[Analysis, Plan, PixelProducts], Components]
    means: Callable[[Analysis, Plan, Components, PixelProducts], CouplingMeans]
    covariance: Callable[[Analysis, Plan, Components, CouplingMeans, PixelProducts], tuple[Moments, Covariance]]
    combination: Callable[[Analysis, Plan, Moments, Covariance, PixelProducts], Combination]


CLOSED_FORM = Method(filters_with_harmonic_qml, means_of_all_weights, closed_form_moments, combine_by_least_squares)
SAMPLED = Method(filters_with_patch_qml, means_with_closed_form, sampled_moments, combine_band_by_band)


class StageRunner(Protocol):
    """Gives the result of a named stage, by calling it or from an earlier run."""

    def __call__(
        self, name: str, stage: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result: ...


def run_directly(
    name: str, stage: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """The `StageRunner` that keeps nothing."""
    return stage(*args, **kwargs)


def build_operators(analysis: Analysis, metadata: Mapping[str, Any], run: StageRunner = run_directly) -> Operators:
    """The operators of an analysis. Their metadata are `metadata` and the precompute's own record."""
    with collect_remarks() as remarks:
        analysis = cropped(analysis)
        outline = make_plan(analysis)
        check_memory(analysis, outline)
        products = PixelProducts(outline.map_dtype)

        plan = run("plan", complete_plan, analysis, outline, products)
        method: Method[Any] = SAMPLED if plan.is_sampled else CLOSED_FORM
        filters = run("filters", method.filters, analysis, plan, products)
        means = run("means", method.means, analysis, plan, filters, products)
        moments, covariance = run("covariance", method.covariance, analysis, plan, filters, means, products)
        del filters, means
        combination = run("combination", method.combination, analysis, plan, moments, covariance, products)
        del covariance, products
        combination = run("check", check_covariance, analysis, plan, moments, combination)

        record = PrecomputeRecord.of(analysis, plan, moments, combination)
        for note in record.notes:
            warn(note)

    # Only counts and shear need these two steps.
    combination = with_mean_scatter(analysis, combination, plan.signal_lmax)
    tracers = run("galaxies", tracer_maps, analysis, tuple(moments.components.values()))

    metadata = {**metadata, **record.as_metadata(), "notes": [*metadata.get("notes", []), *remarks.notes]}
    return assemble_operators(analysis.fiducial, plan, moments, combination, tracers, metadata)
