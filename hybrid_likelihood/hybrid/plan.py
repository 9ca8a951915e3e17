"""The bands, weights and multipole ranges of an analysis, settled before any heavy work."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..model.analysis import Analysis, WeightChoice
from ..model.bands import Bands, even_edges, resolvable_width
from ..model.survey import Survey
from ..pcl.weights import automatic_weights, weight_name
from ..sphere.products import PixelProducts

DEFAULT_QML_LMAX = 40
_EXACT_LMAX = 40  # of the exact covariance, when there is no QML to set it
_QML_MARGIN = 5  # the QML is solved this far past its last band, from pseudo-a_lm that go as far again
_MARGIN = 24  # the hybrid is solved this far past lmax
_NEGLIGIBLE_SIGNAL = 0.02
_STRONG_SIGNAL = 10
PROBES = 128


@dataclass(frozen=True, eq=False)
class Plan:
    """`solved` holds the reported bands, and others around them that absorb power from outside."""

    solved: Bands
    reported: np.ndarray  # numbers of solved bands
    weights: tuple[WeightChoice, ...]  # each with its name
    qml_bands: Bands | None  # those that the QML solves for
    qml_count: int  # how many of them, from the first, it contributes
    exact_lmax: int  # of the QML's pseudo-a_lm and of the exact covariance
    reach: int  # the sky's multipoles up to here enter the exact covariance one by one
    signal_lmax: int
    weight_lmax: int  # of the weights' spectra
    probes: int | None  # None leaves it to the leakage that is found

    @property
    def qml_lmax(self) -> int | None:
        return None if self.qml_bands is None else int(self.qml_bands.last[self.qml_count - 1])

    @property
    def qml_reported(self) -> np.ndarray:
        """The numbers of the reported bands that the QML covers."""
        return self.reported[self.reported < self.qml_count]

    def is_exact(self, choice: WeightChoice) -> bool:
        """Whether a weight is used low enough to need the exact covariance."""
        return (choice.lmin or 0) <= self.exact_lmax


def _mask_widths(survey: Survey) -> tuple[int, int]:
    """`resolvable_width` of the most restrictive mask, judged on a coarse copy."""
    import healpy

    products, widths = PixelProducts(), []
    for mask in {id(m): m for m in survey.masks}.values():
        if survey.nside > 256:
            coarse = healpy.pix2ang(256, np.arange(12 * 256**2))
            mask = mask[healpy.ang2pix(survey.nside, *coarse)]
        key = products.key([mask]) if mask.any() else None
        widths.append(
            (1, 1) if key is None else resolvable_width(products.spectrum(key, key, min(2 * survey.nside, 256)))
        )
    return max(w[0] for w in widths), max(w[1] for w in widths)


def _bands(analysis: Analysis, comfortable: int, least: int) -> tuple[Bands, np.ndarray]:
    """Bands from l = 2 to lmax, and the numbers of those that the user asked for."""
    bins = comfortable if analysis.bins is None else analysis.bins
    edges = even_edges(2, analysis.lmax, bins) if isinstance(bins, int) else np.array(bins)
    if analysis.bins is not None and len(edges) > 2 and np.median(np.diff(edges)) < least:
        raise InputError(
            f"bins is {analysis.bins}, but this mask cannot tell apart bands narrower than {least} multipoles: its "
            f"coupling matrix is singular. Use 'bins: auto' (width {comfortable}) or wider bands."
        )
    below = even_edges(2, edges[0] - 1, comfortable)[:-1] if edges[0] > 2 else np.zeros(0, int)
    return Bands(np.r_[below, edges]), len(below) + np.arange(len(edges) - 1)


def _usable_lmax(survey: Survey, lmax: int) -> int:
    """The last multipole above `lmax` at which the beams still pass enough signal to solve for."""
    top = min(survey.signal_lmax, 3 * survey.nside - 1)
    transfer = np.abs([survey.transfer(i, top)[lmax:] for i in range(len(survey))])
    faint = np.flatnonzero((transfer < 1e-2 * transfer[:, :1]).any(axis=(0, 2)))
    return lmax + int(faint[0]) - 1 if faint.size else max(top, lmax)


def _signal_lmax(analysis: Analysis, lmax: int) -> int:
    """On large maps, signal is followed until it is a small part of the least that is solved for."""
    survey = analysis.survey
    if survey.nside <= 256 or any(c.noise.spectrum is not None for c in survey.channels):
        return survey.signal_lmax
    power = np.max([survey.signal_level(i, analysis.fiducial, survey.signal_lmax) for i in range(len(survey))], axis=0)
    # B is hidden by the E that leaks into it, so it needs no test of its own.
    power = power[:, [x for x, letter in enumerate(survey.fields.harmonics) if letter != "b"]]
    strong = np.flatnonzero((power > _NEGLIGIBLE_SIGNAL * power[2 : lmax + 1].min(axis=0)).any(axis=1))
    return min(survey.signal_lmax, max(int(strong[-1]), lmax + 100))


def _weight_lmax(analysis: Analysis, lmax: int, signal_lmax: int) -> int:
    """l + l' for all the signal; on large maps, for that which is much stronger than the least power solved for."""
    survey = analysis.survey
    if survey.nside <= 512:
        return lmax + signal_lmax
    strong = lmax // 2
    for i in range(len(survey)):
        signal = survey.signal_level(i, analysis.fiducial, signal_lmax)
        total = signal[2 : lmax + 1] + survey.noise_level(i, lmax)[2:]
        for _, rows in survey.fields.groups:
            strong = np.flatnonzero(signal[:, rows].max(axis=1) > _STRONG_SIGNAL * total[:, rows].min()).max(
                initial=strong
            )
    return lmax + min(int(strong), signal_lmax)


def _probes(analysis: Analysis) -> int | None:
    """By default, small maps are probed, and large ones are not, since each probe costs a dozen transforms."""
    survey = analysis.survey
    if analysis.probes is not None:
        return analysis.probes
    even = all(isinstance(v, float) for c in survey.channels for v in c.noise.white) and not len(survey.templates)
    if even and analysis.weights is None and all((mask == 1).all() for mask in survey.masks):
        return 0  # on the full sky, the analytic covariance is exact
    if survey.nside <= 128:
        return PROBES if survey.fields.name == "T" else 2 * PROBES
    if survey.nside <= 256:
        return None if survey.fields.name == "T" and not len(survey.templates) else PROBES
    return 0


def _named_weights(analysis: Analysis) -> tuple[WeightChoice, ...]:
    if any(c.noise.covariance is not None for c in analysis.survey.channels):
        if analysis.weights or not analysis.qml:
            raise InputError(
                "A map with a full noise covariance can be analysed by the QML only. Remove 'weights' and "
                "'qml: false', or give it as the 'low_resolution' map of a full-resolution one."
            )
        return ()
    choices = automatic_weights(analysis) if analysis.weights is None else analysis.weights
    if not choices and not analysis.qml:
        raise InputError("weights is none and qml is false, which leaves no estimator. Turn one of them on.")
    named: dict[str, WeightChoice] = {}
    for choice in choices:
        name, repeat = weight_name(choice), 1
        while name in named or name == "qml":
            repeat += 1
            name = f"{weight_name(choice)}_{repeat}"
        named[name] = replace(choice, name=name)
    return tuple(named.values())


def _qml_count(analysis: Analysis, bands: Bands, alone: bool) -> int:
    """How many bands the QML covers: those within its lmax, or else the first if that is affordable."""
    survey = analysis.surveys[-1]
    limit = min(survey.signal_lmax, 3 * survey.nside - 1)
    wanted = analysis.qml_lmax or (bands.lmax if alone else DEFAULT_QML_LMAX)
    if alone and wanted < bands.lmax:
        raise InputError(f"qml.lmax is {wanted} and lmax is {bands.lmax}. With no PCL weight, make them equal.")
    if analysis.low_resolution is not None and wanted > limit:
        if analysis.qml_lmax or alone:
            raise InputError(
                f"The QML is to reach l = {wanted}, but its low_resolution map has nside {survey.nside} and holds "
                f"l up to {limit}. Lower qml.lmax, or give a finer map."
            )
        wanted = 2 * survey.nside
    count = len(bands.within(None, wanted))
    return count or int(bands.last[0] <= min(limit, wanted + 16))


def weight_range(plan: Plan, choice: WeightChoice, low_resolution: bool) -> np.ndarray:
    """The numbers of the solved bands in which the hybrid uses a weight.

    Where the QML has maps of its own, the others' noise is not to be trusted, so they start above it.
    """
    last = plan.solved.last[plan.reported[-1]]
    inside = plan.solved.within(choice.lmin, None if choice.lmax is None or choice.lmax >= last else choice.lmax)
    return inside[inside >= plan.qml_count] if low_resolution else inside


def _check_coverage(plan: Plan, low_resolution: bool) -> None:
    covered = np.arange(len(plan.solved)) < plan.qml_count
    for choice in plan.weights:
        covered[weight_range(plan, choice, low_resolution)] = True
    if plan.weights and not covered.all():
        gap = np.flatnonzero(~covered)
        raise InputError(
            f"weights: no weight covers l = {plan.solved.first[gap[0]]} to {plan.solved.last[gap[-1]]} in whole "
            "bands. Widen the lmin or lmax of one of them."
        )


def make_plan(analysis: Analysis) -> Plan:
    """Settle what the analysis leaves open, and refuse what cannot work."""
    survey, weights = analysis.survey, _named_weights(analysis)
    comfortable, least = _mask_widths(survey)
    bands, reported = _bands(analysis, comfortable, least)
    width = max(comfortable, int(np.diff(bands.edges)[-1]))
    top = min(bands.lmax + max(_MARGIN, 3 * comfortable, min(width, 100)), _usable_lmax(survey, bands.lmax))
    solved = bands.extended(top, min(width, max(comfortable, 25)))
    count = _qml_count(analysis, bands, not weights) if analysis.qml else 0
    qml_bands, exact_lmax = None, min(_EXACT_LMAX, solved.lmax)
    if count:
        own = analysis.surveys[-1]
        lmax = int(bands.last[count - 1])
        margin = max(_QML_MARGIN, 2 * comfortable)
        qml_bands = bands.select(np.arange(count)).extended(min(lmax + margin, _usable_lmax(own, lmax)), comfortable)
        exact_lmax = min(qml_bands.lmax + _QML_MARGIN, own.signal_lmax)
        if count == len(bands):  # further bands would have only the PCL to measure them, and would add its noise
            solved = qml_bands
    signal_lmax = _signal_lmax(analysis, max(solved.lmax, exact_lmax))
    reach = int((1.5 if survey.fields.name == "T" else 2) * exact_lmax) + 8
    reach = signal_lmax if signal_lmax < 1.4 * reach else reach
    weight_lmax = _weight_lmax(analysis, solved.lmax, signal_lmax)
    plan = Plan(
        solved, reported, weights, qml_bands, count, exact_lmax, reach, signal_lmax, weight_lmax, _probes(analysis)
    )
    _check_coverage(plan, analysis.low_resolution is not None)
    return plan
