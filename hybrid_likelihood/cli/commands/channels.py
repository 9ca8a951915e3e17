"""The commands that compare or combine channels."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from ...io.printable import printable
from .. import console
from ..options import ChainFile, OutputFile, StoredFile
from ..paths import stored_output

if TYPE_CHECKING:
    from ...fitting.null_tests import NullTest

_FAILING_PROBABILITY = 0.01  # over all the null tests together


def marginalise(file: StoredFile, output: OutputFile = Path("cmb_only.h5"), chain: ChainFile = None) -> None:
    """Marginalise foregrounds and instrument, and write the CMB's own estimate."""
    from ...bandpowers.estimate import Estimate
    from ...fitting.cmb_only import cmb_only
    from ..chain_file import read_chain_options
    from ..summary import parameter_lines

    target = stored_output(output, "estimate")
    estimate = Estimate.load(file)
    options, priors = read_chain_options(chain, estimate)
    cmb_estimate = cmb_only(estimate, priors=priors, **options)
    cmb_estimate.save(target)
    console.say("\n".join(parameter_lines(cmb_estimate.metadata["marginalised"])) or "It has no nuisance parameter.")
    console.wrote(output)


def _run_null_tests(file: Path, chain: Path | None) -> Sequence["NullTest"]:
    from ...bandpowers.estimate import Estimate
    from ...config.experiment import Experiment
    from ...fitting.null_tests import null_tests
    from ..chain_file import read_chain_options

    if file.suffix.lower() in (".yaml", ".yml"):
        if chain is not None:
            raise InputError("The differences of splits depend on no nuisance parameter. Leave out --chain.")
        return null_tests(Experiment.from_yaml(file))
    estimate = Estimate.load(file)
    options, priors = read_chain_options(chain, estimate)
    return null_tests(estimate, priors=priors, **options)


def _print_null_tests(tests: Sequence["NullTest"]) -> None:
    name_width = max(len(test.name) for test in tests)
    console.say(f"{'test':<{name_width}}  spectrum  multipoles      chi^2   dof  probability")
    for test in tests:
        multipoles = f"{test.lmin}-{test.lmax}"
        subject = f"{test.name:<{name_width}}  {test.spectrum.upper():<8}  {multipoles:<10}"
        console.say(printable(f"{subject} {test.chi2:10.1f} {test.dof:5d}  {test.probability:11.3g}"))


def null(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An estimate, or an experiment file.")],
    chain: ChainFile = None,
) -> None:
    """Test the differences of an estimate's channels, or of an experiment's splits."""
    tests = _run_null_tests(file, chain)
    _print_null_tests(tests)
    least_probability = min(test.probability for test in tests)
    overall_probability = min(1.0, len(tests) * least_probability)  # Bonferroni's bound
    have_failed = overall_probability < _FAILING_PROBABILITY
    console.say(
        f"They {'fail' if have_failed else 'pass'}: the least probability, {least_probability:.2g}, times the "
        f"{len(tests)} tests is {overall_probability:.2g}."
    )
    if have_failed:
        raise typer.Exit(1)
