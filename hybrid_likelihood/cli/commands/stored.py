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
    from ...plotting.best_fit import Decomposition


def _loaded(path: Path) -> "tuple[Estimate, Operators | None]":
    """An estimate; or that which operators expect of the fiducial, with those operators."""
    from ...bandpowers.estimate import Estimate
    from ...hybrid.operators import Operators
    from ...store import hdf5 as store

    if store.kind_of(path) == "operators":
        return (operators := Operators.load(path)).expected, operators
    return Estimate.load(path), None


def info(file: StoredFile) -> None:
    """Describe a stored file."""
    from ..summary import describe

    console.say(describe(file))


def _best_fit(estimate: "Estimate", theory: Any, chain: Path | None) -> "Decomposition":
    from ...fitting.nuisance_fit import NuisanceFit
    from ...likelihood.spectrum import SpectrumLikelihood
    from ...plotting.best_fit import Decomposition
    from ..chain_file import options_of
    from ..summary import parameter_lines

    options, priors = options_of(chain, estimate)
    likelihood = SpectrumLikelihood(estimate, "gaussian", **options)
    parts = Decomposition.of(NuisanceFit(likelihood, theory or likelihood._observation.pairs.plain, priors))
    console.say("\n".join(parameter_lines(parts.values)))
    return parts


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

    suffix, (estimate, operators) = check_format(image_format), _loaded(file)
    spectra, label = read_theory(theory, sky_of(estimate), estimate.edges[-1] - 1), theory.name if theory else ""
    folder, parts = output_folder(output), None
    paths = plot_paths(estimate, folder, file.stem, suffix)
    if operators is not None:
        paths["weights"] = folder / f"{file.stem}_weights.{suffix}"
    check_outputs(dict.fromkeys(paths.values(), PLOT))
    if chain is not None or "foreground_model" in estimate.metadata:
        parts = _best_fit(estimate, spectra, chain)
        spectra, label = parts.total, f"{label or 'fiducial'}, with the best nuisance parameters"
    console.wrote(*write_plots(estimate, folder, file.stem, theory=spectra, label=label, suffix=suffix, parts=parts))
    if operators is not None:
        console.wrote(_draw_weights(operators, paths["weights"]))


def _draw_weights(operators: "Operators", target: Path) -> Path:
    from ...plotting.figures import save
    from ...plotting.inputs import weight_figure

    firsts = {one.name: one.filters[0].transform for one in operators._components}
    main = max(firsts.values(), key=lambda one: one.grid.npix)
    weights = {name: one.weights for name, one in firsts.items() if one.grid.npix == main.grid.npix}
    return save(weight_figure("The weights of maps[0]", weights, main.stokes, main.grid), target)


def _ranges(given: list[str]) -> dict[str, Any]:
    """The `ranges` setting that some --range flags stand for."""
    ranges: dict[str, Any] = {}
    for text in given:
        found = re.fullmatch(r"\s*(\S.*?)\s*=\s*(?:none|(\d{0,9})\s*-\s*(\d{0,9}))\s*", text, re.I)
        if found is None or found[2] == found[3] == "":
            raise InputError(f"--range is '{text}'. Write it as 'ee=30-500', '100 x 143 tt=-800' or '100 x 217=none'.")
        if found[1] in ranges:
            raise InputError(
                f"--range names '{found[1]}' twice. Give both of its limits in one, as '{found[1]}=30-500'."
            )
        ranges[found[1]] = {key: int(ell) for key, ell in (("lmin", found[2]), ("lmax", found[3])) if ell} or "none"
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

    suffix = {"cmblikes": ".dataset", "sacc": ".sacc", "mflike": ".fits"}.get((file_format or "").lower(), ".txt")
    output = output or Path(file.name).with_suffix(suffix)
    limits, estimate = _ranges(ranges or []) or None, _loaded(file)[0]
    exports.export(estimate, output, file_format, lmin=lmin, lmax=lmax, spectra=spectra, ranges=limits)
    console.wrote(output)
    if output.suffix == ".dataset" and (file_format or "cmblikes").lower() == "cmblikes":
        console.say(f"For Cobaya, merge {cobaya_block_path(output)} into the run's input.")
