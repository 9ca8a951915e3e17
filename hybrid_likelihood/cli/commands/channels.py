"""The commands that compare or combine channels."""

from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from ...io.printable import printable
from .. import console
from ..options import ChainFile, OutputFile, StoredFile
from ..paths import stored_output

_SUSPECT = 0.01  # the probability, over all the tests together, below which they fail


def marginalise(file: StoredFile, output: OutputFile = Path("cmb_only.h5"), chain: ChainFile = None) -> None:
    """Marginalise foregrounds and instrument, and write the CMB's own estimate."""
    from ...bandpowers.estimate import Estimate
    from ...fitting.cmb_only import cmb_only
    from ..chain_file import options_of
    from ..summary import parameter_lines

    target = stored_output(output, "estimate")
    estimate = Estimate.load(file)
    options, priors = options_of(chain, estimate)
    (found := cmb_only(estimate, priors=priors, **options)).save(target)
    console.say("\n".join(parameter_lines(found.metadata["marginalised"])) or "It has no nuisance parameter.")
    console.wrote(output)


def null(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An estimate, or an experiment file.")],
    chain: ChainFile = None,
) -> None:
    """Test the differences of an estimate's channels, or of an experiment's splits."""
    from ...bandpowers.estimate import Estimate
    from ...config.experiment import Experiment
    from ...fitting.split_tests import null_tests
    from ..chain_file import options_of

    if file.suffix.lower() in (".yaml", ".yml"):
        if chain is not None:
            raise InputError("The differences of splits depend on no nuisance parameter. Leave out --chain.")
        tests = null_tests(Experiment.from_yaml(file))
    else:
        options, priors = options_of(chain, estimate := Estimate.load(file))
        tests = null_tests(estimate, priors=priors, **options)
    width = max(len(one.name) for one in tests)
    console.say(f"{'test':<{width}}  spectrum  multipoles      chi^2   dof  probability")
    for one in tests:
        start = f"{one.name:<{width}}  {one.spectrum.upper():<8}  {f'{one.lmin}-{one.lmax}':<10}"
        console.say(printable(f"{start} {one.chi2:10.1f} {one.dof:5d}  {one.probability:11.3g}"))
    least = min(one.probability for one in tests)
    overall = min(1.0, len(tests) * least)
    verdict = "They fail" if overall < _SUSPECT else "They pass"
    console.say(f"{verdict}: the least probability, {least:.2g}, times the {len(tests)} tests is {overall:.2g}.")
    if overall < _SUSPECT:
        raise typer.Exit(1)
