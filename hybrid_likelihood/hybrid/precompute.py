"""The stages of the precompute, which makes all that does not depend on the values of the maps.

| Stage       | Its result                                                           | Where                          |
|-------------|----------------------------------------------------------------------|--------------------------------|
| plan        | The bands, the weights' maps and the ranges of multipoles            | plan/                          |
| filters     | Each component's filter for each map, and statistic for each pair    | filters.py                     |
| means       | The response and noise bias of each PCL weight                       | means.py                       |
| covariance  | The covariance of all the statistics, and the rest of the means      | *_moments.py                   |
| combination | Deconvolution, and the hybrid's weights of equation 44               | solution/                      |
| check       | The covariance, measured by probes and corrected                     | check.py                       |

Channels that share a footprint share an estimator. The stages up to "combination" then design it for one map that
stands in for them. The covariance of the channels follows in one of two ways (shared/):

| Stages                              | When                                                                       |
|-------------------------------------|----------------------------------------------------------------------------|
| terms, check                        | All channels share one footprint. The covariance is factored.              |
| pairmeans, paircovariance, pairs    | Otherwise. The means and the covariance are found again, for every pair.   |

Maps of galaxies need one further stage, which prepares their mean counts and dipoles (galaxies/tracer_maps.py).

Each stage is a function of the earlier results, and changes none of them. The stages also share `products`, which is
only a cache of transforms: each gives the same result from an empty one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, ParamSpec, Protocol, TypeVar

from ..model.analysis import Analysis
from ..model.cropping import cropped
from ..plan.leaks import complete_plan
from ..plan.memory import check_memory
from ..plan.plan import Plan
from ..remarks import Remarks, collect_remarks, warn
from ..sphere.pixels.products import PixelProducts
from .check import check_covariance
from .closed_form_moments import closed_form_moments
from .estimators import assemble_operators
from .filters import make_components
from .galaxies.measured_mean import with_mean_scatter
from .galaxies.tracer_maps import tracer_maps
from .means import means_of_all_weights, means_with_closed_form
from .operators import Operators
from .outline import Outline
from .record import PrecomputeRecord
from .results import Combination, Components, CouplingMeans, Moments
from .sampled_moments import sampled_moments
from .shared.design import Design
from .shared.direct import combine_as_designed, with_shared_responses
from .shared.terms.assembly import factored_operators
from .shared.terms.check import check_terms
from .shared.terms.closed_form import closed_form_terms
from .shared.terms.sampled import sampled_terms
from .shared.terms.terms import Terms
from .shared.terms.unequal_beams import needs_each_pair, unequal_beam_notes
from .solution.factored_operators import FactoredOperators
from .solution.pair import combine_by_least_squares
from .solution.sampled import combine_band_by_band

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Covariance = TypeVar("Covariance")


@dataclass(frozen=True)
class Method(Generic[Covariance]):
    """A way to find the means and the covariance, as the three stages that depend on it."""

    means: Callable[[Analysis, Plan, Components, PixelProducts], CouplingMeans]
    covariance: Callable[[Analysis, Plan, Components, CouplingMeans, PixelProducts], tuple[Moments, Covariance]]
    combination: Callable[[Analysis, Plan, Moments, Covariance, PixelProducts], Combination]


CLOSED_FORM = Method(means_of_all_weights, closed_form_moments, combine_by_least_squares)
SAMPLED = Method(means_with_closed_form, sampled_moments, combine_band_by_band)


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


def _with_record(metadata: Mapping[str, Any], record: PrecomputeRecord, remarks: Remarks) -> dict[str, Any]:
    """Give the record's warnings, and return the metadata with the record and with all the warnings so far."""
    for note in record.notes:
        warn(note)
    return {**metadata, **record.as_metadata(), "notes": [*metadata.get("notes", []), *remarks.notes]}


def _method(plan: Plan) -> Method[Any]:
    return SAMPLED if plan.is_sampled else CLOSED_FORM


def _design(outline: Outline, run: StageRunner) -> tuple[Plan, Components | None, Moments, Combination]:
    """Run the stages that find the estimators. The untrimmed filters are kept only for a stand-in's further stages."""
    analysis = outline.designed
    products = PixelProducts(outline.design_plan.map_dtype)
    plan = run("plan", complete_plan, analysis, outline.design_plan, products)
    method = _method(plan)
    filters: Components | None = run("filters", make_components, analysis, plan, products)
    assert filters is not None
    means = run("means", method.means, analysis, plan, filters, products)
    moments, covariance = run("covariance", method.covariance, analysis, plan, filters, means, products)
    del means
    if not analysis.survey.has_stand_ins:
        filters = None
    return plan, filters, moments, run("combination", method.combination, analysis, plan, moments, covariance, products)


def _for_each_pair(design: Design, run: StageRunner) -> tuple[Plan, Moments, Combination]:
    """Run the stages again on the channels' own maps, with the stand-ins' filters and weights."""
    analysis = design.analysis
    plan = design.channel_plan
    check_memory(analysis, plan)
    products = PixelProducts(plan.map_dtype)
    method = _method(plan)
    filters = design.for_channels(design.filters)
    means = run("pairmeans", method.means, analysis, plan, filters, products)
    moments, covariance = run("paircovariance", method.covariance, analysis, plan, filters, means, products)
    del means
    moments = with_shared_responses(design, moments)
    return plan, moments, run("pairs", combine_as_designed, design, moments, covariance, products)


def _by_terms(design: Design, terms: Terms, run: StageRunner) -> tuple[FactoredOperators, PrecomputeRecord]:
    """Run the stages that find the covariance by terms."""
    find_terms = sampled_terms if design.plan.is_sampled else closed_form_terms
    moments = run("terms", find_terms, design, terms, PixelProducts(design.plan.map_dtype))
    moments = run("check", check_terms, design, terms, moments)

    combination = replace(design.combination, probes=moments.probes, self_check=moments.self_check)
    plan = design.sharing.for_channels(design.plan)
    record = PrecomputeRecord.of(design.analysis, plan, design.moments, combination, design.sharing)
    record = replace(record, notes=record.notes + unequal_beam_notes(design, terms))
    return factored_operators(design, terms, moments), record


def build_operators(analysis: Analysis, metadata: Mapping[str, Any], run: StageRunner = run_directly) -> Operators:
    """The operators of an analysis. Their metadata are `metadata` and the precompute's own record."""
    with collect_remarks() as remarks:
        analysis = cropped(analysis)
        outline = Outline.of(analysis)
        outline.check_memory()
        sharing = outline.sharing
        plan, filters, moments, combination = _design(outline, run)
        if sharing is not None and filters is not None:
            design = Design(analysis, sharing, plan, filters, moments, combination)
            if outline.terms is not None and not needs_each_pair(design, outline.terms):
                operators, record = _by_terms(design, outline.terms, run)
                return Operators.of_one_footprint(operators, _with_record(metadata, record, remarks))
            plan, moments, combination = _for_each_pair(design, run)
            del design, filters
        combination = run("check", check_covariance, analysis, plan, moments, combination)
        metadata = _with_record(metadata, PrecomputeRecord.of(analysis, plan, moments, combination, sharing), remarks)

    # Only counts and shear need these two steps.
    combination = with_mean_scatter(analysis, combination, plan.signal_lmax)
    tracers = run("galaxies", tracer_maps, analysis, tuple(moments.components.values()))
    return assemble_operators(analysis.fiducial, plan, moments, combination, tracers, dict(metadata))
