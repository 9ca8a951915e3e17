"""Probing an analysis until its covariance is within the tolerance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...bandpowers.directions import calibration_directions, directions, shapes_of
from ...model.analysis import Analysis
from ...quadratic.component import Component
from ...spectra.channels import Pair
from ..pairs import PairEstimator, joint_layout
from ..propagation import Weights
from ..repair import repair
from .aimed import corrected_along
from .join import ProbePlan, analytic_shares, first_analytic, may_be_exact
from .outliers import OUTLIER_PROBES, may_have_outliers, without_outliers
from .probes import SEED, Prober, Probes, probe_vectors, template_basis
from .recalibrate import probed, probed_along
from .self_check import SelfCheck, self_check
from .whitening import Whitening

MOST_PROBES = 1024  # that an analysis gets unless the user asks for more
FIRST_CHECK, _LEAST_CHECK = 3, 8  # probes: the fewest that can pass a covariance, and the fewest that can fail it
_MOST_CHECK, _FAR = 128, 10  # probes to settle a figure that seems off by this many times the tolerance
FITS_CHECK = 5  # probes that look for the fits that are off, when nothing else is to be corrected
_MOST_FOR_OUTLIERS = 128  # probes
_ROUND = 32  # the fewest random probes that make a correction, or half as many if it is plainly needed
_COMPONENT_PROBES = 64  # at most, for each component; pairs of channels share them


@dataclass(frozen=True, eq=False)
class Correction:
    """What was done to a covariance, and how it then checked."""

    covariance: Array
    probes: int = 0  # that corrected it
    check: SelfCheck | None = None  # by further probes; none if it is exact
    repair: float = 0.0


class _Probing:
    """The probes of one covariance, which changes as they correct it."""

    def __init__(
        self,
        corrector: "CovarianceCorrector",
        solutions: Mapping[Pair, PairEstimator],
        covariance: Array,
        label: str,
        known: Array | None = None,
    ):
        analysis, plan = corrector.analysis, corrector.plan
        layout = joint_layout(solutions)
        first, self.used, self.repair = first_analytic(plan, layout), 0, 0.0
        try:
            self.whitening = Whitening.of(covariance, layout)
        except np.linalg.LinAlgError:
            covariance, self.repair = repair(covariance, layout, first)
            self.whitening = Whitening.of(covariance, layout)
        self.repaired = covariance if self.repair else None
        self.first = np.full(len(layout.spans), first)  # the first probed band of each spectrum
        if analysis.options.probes != "none" and may_be_exact(plan, layout, first):
            given = plan, corrector.components, solutions, self.whitening, first, corrector.prober
            self.first += analytic_shares(*given) < analysis.options.tolerance
        spectra = [spectrum for pair in solutions for spectrum in analysis.fiducial.spectra_of(pair).values()]
        shapes = shapes_of(analysis.fiducial, spectra)
        self._directions = directions(layout, shapes, covariance.diagonal(), self.first[layout.spectrum])
        self._directions += calibration_directions(layout, spectra, shapes)
        prober = corrector.prober({pair: solution.weights for pair, solution in solutions.items()}, known)
        self._templates = np.array([one.template for one in self._directions])
        self._rng = np.random.default_rng(SEED)
        self._measure = lambda inputs: prober.residuals(self.whitening, inputs, self._rng, label)
        self._measure_aimed = lambda inputs: prober.residuals(self.whitening, inputs, self._rng, label, one_sky=True)

    def draw(self, count: int) -> Probes:
        inputs, duals = probe_vectors(self.whitening, self.first, self._templates, count, self._rng)
        return Probes(self.whitening, self.first, inputs, duals, self._measure(inputs))

    def check(self, probes: Probes) -> SelfCheck:
        return self_check(probes, self._directions)

    def _adopt(self, whitening: Whitening, probes: Probes) -> None:
        self.whitening, self.used = whitening, self.used + len(probes)

    def _removes_outliers(self, probes: Probes) -> bool:
        if not may_have_outliers(probes):
            return False
        found = without_outliers(probes, self._measure)
        self.used += OUTLIER_PROBES
        if found is not None:
            self._adopt(found, probes)
        return found is not None

    def correct_with(self, count: int) -> None:
        """Outliers first, with up to half the probes; then rounds that double."""
        while self.used + 2 * OUTLIER_PROBES <= count / 2 and self._removes_outliers(self.draw(OUTLIER_PROBES)):
            pass
        while (left := count - self.used) > 0:
            size = max(_ROUND, self.used)
            probes = self.draw(size if left >= 1.5 * size else left)
            self._adopt(probed(probes, self._templates), probes)

    def correct_if_off(self, count: int, tolerance: float) -> None:
        """One round, after any outliers. Probes that find nothing amiss would only add their noise."""
        first = self.draw(OUTLIER_PROBES)
        if self.check(first).off(_FAR * tolerance) and self._removes_outliers(first):
            first = self.draw(OUTLIER_PROBES)
        probes = first + self.draw(count - len(first)) if count > len(first) else first
        if self.check(probes).off(tolerance):
            self._adopt(probed(probes, self._templates), probes)

    def verdict(self, count: int, tolerance: float) -> SelfCheck:
        """A check by `count` probes, or by more while a figure seems off and is too noisy to be sure of."""
        probes = self.draw(count)
        while not (check := self.check(probes)).beyond(tolerance):
            is_far = any(abs(one.ratio - 1) > _FAR * tolerance for one in check.figures)
            if len(probes) >= (_MOST_CHECK if is_far else _LEAST_CHECK if check.off(4 * tolerance) else 0):
                break
            probes += self.draw(len(probes))
        return check

    def _mends_fits(self, check: SelfCheck, tolerance: float, attempt: int) -> bool:
        """If only the errors of some fits are off, correct them by aimed probes, unless a round would take no more.

        After any other correction, what is left is too small for them unless single probes are precise.
        """
        is_measurable = not self.used or check.is_precise(tolerance, check.probes)
        if not is_measurable or not (kinds := check.kinds_with_only_fits_off(tolerance)):
            return False
        inputs = self._aims(kinds)
        repeats = max(check.probes // len(inputs), 1) * 2**attempt
        if check.probes + repeats * len(inputs) >= _ROUND:
            return False
        self._correct_along(inputs, repeats, check)
        return True

    def _aims(self, kinds: set[str]) -> Array:
        is_wanted = [direction.kind in kinds for direction in self._directions]
        return template_basis(self.whitening, self.first, self._templates[is_wanted])

    def _correct_along(self, inputs: Array, repeats: int, check: SelfCheck) -> None:
        self.whitening = corrected_along(self.whitening, self.first, inputs, repeats, self._measure_aimed)
        self.used += check.probes + repeats * len(inputs)

    def after_outliers(self, tolerance: float) -> Probes:
        """Remove outliers until no figure is far off. Returns `FITS_CHECK` probes, or more, of what is left.

        Differences of channels cancel the sky, and so lay bare the few ways in which its leaked power scatters.
        """
        probes = self.draw(FITS_CHECK)
        while self.used < _MOST_FOR_OUTLIERS and (not self.used or self.check(probes).off(_FAR * tolerance)):
            if not self._removes_outliers(probes := probes + self.draw(OUTLIER_PROBES - len(probes))):
                break
            probes = self.draw(FITS_CHECK)
        return probes

    def correct_fits(self, probes: Probes, tolerance: float) -> SelfCheck:
        """One aimed probe along each fit of the spectra in which `probes` find one off, and a check of the result.

        One that is still far off then gets four more.
        """
        check = self.check(probes)
        for repeats, limit in ((1, 2 * tolerance), (4, _FAR * tolerance)):
            if not (kinds := {one.kind for one in check.off(limit) if one.is_of_fit}):
                break
            self._correct_along(self._aims(kinds), repeats, check)
            check = self.verdict(FIRST_CHECK, tolerance)
        return check

    def correct_until(self, tolerance: float) -> SelfCheck:
        """Each set of probes first checks the covariance. It grows until that passes, or until it can correct it.

        Outliers go first. The last corrections, once nothing else is off, are along the fitted directions alone.
        """
        probes, has_outliers, rounds, mended = self.draw(FIRST_CHECK), True, 0, 0
        while not (check := self.check(probes)).is_within(tolerance):
            if (left := MOST_PROBES - self.used - len(probes)) < _ROUND:
                break
            off, before = check.off(tolerance) if left >= len(probes) else [], self.whitening
            if is_quick := self._mends_fits(check, tolerance, mended):
                mended += 1
            elif off and has_outliers and len(probes) >= OUTLIER_PROBES:
                has_outliers = self._removes_outliers(probes) and self.used < _MOST_FOR_OUTLIERS
            is_enough = len(probes) >= (_ROUND / 2 if check.is_plainly_off(tolerance) else _ROUND * 1.5**rounds)
            if off and is_enough and self.whitening is before:
                in_full = not rounds or (not all(figure.is_of_fit for figure in off) and left > MOST_PROBES / 2)
                self._adopt((probed if in_full else probed_along)(probes, self._templates), probes)
                rounds += 1
            if self.whitening is before:
                probes += self.draw(min(max(len(probes) // 3, 2), left))
            else:
                probes = self.draw(FIRST_CHECK if is_quick else _LEAST_CHECK)
        return check


@dataclass(frozen=True, eq=False)
class CovarianceCorrector:
    analysis: Analysis
    plan: ProbePlan
    components: tuple[Component, ...]

    def prober(self, weights: Mapping[Pair, Weights], known: Array | None = None) -> Prober:
        return Prober(self.components, weights, self.analysis, self.plan.signal_lmax, self.plan.map_dtype, known)

    def hybrid(
        self, solutions: Mapping[Pair, PairEstimator], covariance: Array, known: Array | None = None
    ) -> Correction:
        """The covariance over all pairs: repaired if need be, corrected, and checked.

        `known` is a part of it that does not come from the analysis's maps, and is taken as it is.
        """
        layout, options = joint_layout(solutions), self.analysis.options
        if first_analytic(self.plan, layout) == len(layout.bands):
            Whitening.of(covariance, layout)  # refuses a singular one
            return Correction(covariance)
        probing = _Probing(self, solutions, covariance, "Probing the covariance", known)
        if probing.repaired is not None:
            covariance = probing.repaired
        if options.probes == "none":
            return Correction(covariance, repair=probing.repair)
        if options.probes is None:
            check = probing.correct_until(options.tolerance)
        elif options.probes == "fits":
            first = probing.after_outliers(options.tolerance) if len(solutions) > 1 else probing.draw(FITS_CHECK)
            check = probing.correct_fits(first, options.tolerance)
        else:
            probing.correct_with(options.probes)
            check = probing.verdict(max(FIRST_CHECK, options.probes // 4), options.tolerance)
        covariance = probing.whitening.covariance() if probing.used else covariance
        return Correction(covariance, probing.used, check, probing.repair)

    def component_probes(self, hybrid: Correction, npairs: int) -> int:
        """Each component gets half the probes that the hybrid took, unless those were few."""
        if (asked := self.analysis.options.probes) is not None:
            return 0 if isinstance(asked, str) else asked // 2
        taken = hybrid.probes + (hybrid.check.probes if hybrid.check else 0)
        most = _COMPONENT_PROBES // min(npairs, 2)
        return max(min(taken // 2, most), OUTLIER_PROBES) if taken + hybrid.probes >= _ROUND else 0

    def component(self, pair: Pair, name: str, estimator: PairEstimator, parts: Array, count: int) -> Array | None:
        """The covariance of one component of a pair after this many probes, or None if they leave it as it is."""
        if first_analytic(self.plan, estimator.layout) == len(estimator.layout.bands):
            return None
        options = self.analysis.options
        probing = _Probing(self, {pair: estimator}, parts.sum(axis=0), f"Probing the covariance: {name}")
        if options.probes is None:
            probing.correct_if_off(count, options.tolerance)
        else:
            probing.correct_with(count)
        return probing.whitening.covariance() if probing.used else None
