"""The commands that read a stored file."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from ...errors import InputError
from ...io.outputs import check_outputs
from .. import console
from ..options import ChainFile, OutputFolder, StoredFile, TheoryFile, option
from ..paths import output_folder

if TYPE_CHECKING:
    from ...bandpowers.estimate import Estimate
    from ...hybrid.operators import Operators
    from ...plotting.best_fit import BestFitParts

# Such as "ee=30-500", "100 x 143 tt=-800" or "100 x 217=none".
_RANGE_FLAG = re.compile(r"\s*(?P<spectra>\S.*?)\s*=\s*(?:none|(?P<lmin>\d{0,9})\s*-\s*(?P<lmax>\d{0,9}))\s*", re.I)
_EXPORT_SUFFIXES = {"cmblikes": ".dataset", "sacc": ".sacc", "mflike": ".fits"}


def _load(path: Path) -> "tuple[Estimate, Operators | None]":
    """A stored estimate; or the estimate that stored operators expect of the fiducial, with those operators."""
    from ...bandpowers.estimate import Estimate
    from ...hybrid.operators import Operators
    from ...store import hdf5 as store

    if store.kind_of(path) != "operators":
        return Estimate.load(path), None
    operators = Operators.load(path)
    return operators.expected, operators


def info(file: StoredFile) -> None:
    """Describe a stored file."""
    from ..summary import describe

    console.say(describe(file))


def _fit_nuisance_parameters(estimate: "Estimate", theory: Any, chain: Path | None) -> "BestFitParts":
    """Fit and print the nuisance parameters, for a fixed theory or else the fiducial without its foregrounds."""
    from ...fitting.band_power_model import BandPowerModel
    from ...fitting.nuisance_fit import NuisanceFit
    from ...likelihood.spectrum import SpectrumLikelihood
    from ...plotting.best_fit import BestFitParts
    from ..chain_file import read_chain_options
    from ..summary import parameter_lines

    options, priors = read_chain_options(chain, estimate)
    likelihood = SpectrumLikelihood(estimate, "gaussian", **options)
    fit = NuisanceFit(likelihood, theory or BandPowerModel(likelihood).fiducial_cmb, priors)
    decomposition = BestFitParts.of(fit)
    console.say("\n".join(parameter_lines(decomposition.values)))
    return decomposition


def _draw_weights(operators: "Operators", target: Path) -> Path:
    """Draw the first map's weight in each component. A QML that works on fewer pixels is left out."""
    from ...plotting.figures import save_figure
    from ...plotting.inputs import weight_figure

    transforms = {component.name: component.filters[0].transform for component in operators._components}
    finest = max(transforms.values(), key=lambda transform: transform.grid.npix)
    weights = {
        name: transform.weights for name, transform in transforms.items() if transform.grid.npix == finest.grid.npix
    }
    return save_figure(weight_figure("The weights of maps[0]", weights, finest.stokes, finest.grid), target)


def plot(
    file: StoredFile,
    output: OutputFolder = Path(),
    theory: TheoryFile = None,
    image_format: Annotated[str, option("--format", help="png, pdf or svg.", metavar="NAME")] = "png",
    chain: ChainFile = None,
) -> None:
    """Draw the spectrum with any best-fit foregrounds, the components' shares and weights, and the correlations."""
    from ...bandpowers.estimate import sky_of
    from ...config.fiducial.fiducial import read_theory
    from ...plotting.estimate import plot_paths, write_plots
    from ...plotting.figures import PLOT, check_format

    suffix = check_format(image_format)
    estimate, operators = _load(file)
    curves = read_theory(theory, sky_of(estimate), estimate.edges[-1] - 1)
    label = theory.name if theory else ""
    folder = output_folder(output)
    paths = plot_paths(estimate, folder, file.stem, suffix)
    if operators is not None:
        paths["weights"] = folder / f"{file.stem}_weights.{suffix}"
    check_outputs(dict.fromkeys(paths.values(), PLOT))

    parts = None
    if chain is not None or "foreground_model" in estimate.metadata:
        parts = _fit_nuisance_parameters(estimate, curves, chain)
        curves = parts.total
        label = f"{label or 'fiducial'}, with the best nuisance parameters"
    console.wrote(*write_plots(estimate, folder, file.stem, theory=curves, label=label, suffix=suffix, parts=parts))
    if operators is not None:
        console.wrote(_draw_weights(operators, paths["weights"]))


def _parse_ranges(flags: list[str]) -> dict[str, Any]:
    """The `ranges` setting that some --range flags stand for."""
    ranges: dict[str, Any] = {}
    for flag in flags:
        match = _RANGE_FLAG.fullmatch(flag)
        if match is None or match["lmin"] == match["lmax"] == "":
            raise InputError(f"--range is '{flag}'. Write it as 'ee=30-500', '100 x 143 tt=-800' or '100 x 217=none'.")
        spectra = match["spectra"]
        if spectra in ranges:
            raise InputError(f"--range names '{spectra}' twice. Give both of its limits in one, as '{spectra}=30-500'.")
        limits = {key: int(match[key]) for key in ("lmin", "lmax") if match[key]}
        ranges[spectra] = limits or "none"
    return ranges


def export(
    file: StoredFile,
    output: Annotated[
        Path | None, option("--output", "-o", help="A .txt, .dataset (CMBlikes) or .fits (SACC) file.", metavar="FILE")
    ] = None,
    file_format: Annotated[
        str | None, option("--format", help="text, cmblikes, sacc or mflike. Default: by the suffix.", metavar="NAME")
    ] = None,
    lmin: Annotated[int | None, option(help="The lowest multipole.", metavar="L")] = None,
    lmax: Annotated[int | None, option(help="The highest multipole.", metavar="L")] = None,
    spectra: Annotated[str | None, option(help="Such as tt,te,ee.", metavar="NAMES")] = None,
    ranges: Annotated[
        list[str] | None,
        option(
            "--range",
            help="The multipoles of a spectrum, channel or pair, or none. May be repeated.",
            metavar="NAME=LMIN-LMAX",
        ),
    ] = None,
) -> None:
    """Write an estimate as a text table, a CMBlikes data set or a SACC file."""
    from ...exports import formats as exports
    from ...exports.cmblikes import cobaya_block_path

    format_name = (file_format or "").lower()
    output = output or Path(file.name).with_suffix(_EXPORT_SUFFIXES.get(format_name, ".txt"))
    range_setting = _parse_ranges(ranges) if ranges else None
    estimate, _ = _load(file)
    exports.export(estimate, output, file_format, lmin=lmin, lmax=lmax, spectra=spectra, ranges=range_setting)
    console.wrote(output)
    if output.suffix == ".dataset" and format_name in ("", "cmblikes"):
        console.say(f"For Cobaya, merge {cobaya_block_path(output)} into the run's input.")
