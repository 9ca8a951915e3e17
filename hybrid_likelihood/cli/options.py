"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(*names: str, help: str, show_default: bool = True, **settings: Any) -> Any:
    """A Typer option, for use in `Annotated`. Without `names`, it is named after its parameter."""
    return typer.Option(*names, help=help, show_default=show_default, **settings)


ExperimentFile = Annotated[Path, typer.Argument(metavar="EXPERIMENT.yaml", help="The experiment file.")]
StoredFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A file that this program wrote.")]
OutputFile = Annotated[Path, option("--output", "-o", help="The file to write.", metavar="FILE")]
OutputFolder = Annotated[Path, option("--output", "-o", help="The folder to write in.", metavar="DIR")]
OperatorsFile = Annotated[
    Path | None, option("--operators", help="Stored operators. Default: precompute them.", metavar="FILE.h5")
]
Seed = Annotated[int, option("--seed", min=0, help="The seed of the simulations.", metavar="N")]
TheoryFile = Annotated[Path | None, option("--theory", help="A table of D_l. Default: the fiducial.", metavar="FILE")]
ChainFile = Annotated[
    Path | None,
    option("--chain", help="A Cobaya input, for the likelihood's options and priors.", metavar="FILE.yaml"),
]
NoiseScale = Annotated[float, option(help="The true noise rms over the stated one; 0 for none.", metavar="X")]
Stripes = Annotated[float, option(help="Add 1/f noise with this knee frequency over the spin frequency.", metavar="X")]
BeamError = Annotated[float, option(help="The true beam is wider than the stated one by this fraction.", metavar="X")]
