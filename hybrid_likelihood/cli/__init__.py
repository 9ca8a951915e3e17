"""The command line. Commands import the numerical libraries only once they run, so that help is quick."""

import functools
import inspect
import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..io.outputs import guarding_inputs
from ..parallel.runtime import SHORT_SPIN, set_threads
from ..version import __version__
from . import console
from .commands import analysis, channels, simulations, stored
from .paths import protect_arguments

Threads = Annotated[
    int | None,
    typer.Option(
        "--threads",
        min=1,
        metavar="N",
        help="Threads for ducc0, BLAS and CAMB. Default: OMP_NUM_THREADS, or all cores.",
    ),
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _use_threads(count: int | None) -> None:
    if count is not None:
        os.environ["OMP_NUM_THREADS"] = str(count)  # for CAMB, which loads later, and for child processes
        set_threads(count)


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"hybrid-likelihood {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    threads: Threads = None,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """From masked, noisy CMB maps to a power spectrum, its covariance and a Cobaya likelihood.

    New here? Run 'hybrid-likelihood demo'.
    """
    _use_threads(threads)


def _register(command: Callable[..., None]) -> None:
    """Add a command to the app, with the option --threads, reports of progress and a guard on its inputs."""

    @functools.wraps(command)
    def run(*, threads: int | None, **arguments: Any) -> None:
        _use_threads(threads)
        with console.reporting(), guarding_inputs():
            protect_arguments(arguments)
            command(**arguments)

    # Typer finds a command's options in its signature and annotations.
    signature = inspect.signature(command)
    threads_parameter = inspect.Parameter("threads", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Threads)
    parameters = [*signature.parameters.values(), threads_parameter]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {**command.__annotations__, "threads": Threads}
    app.command()(run)


# In the order in which --help lists them.
for _command in (
    analysis.demo,
    analysis.check,
    analysis.precompute,
    analysis.estimate,
    simulations.simulate,
    simulations.validate,
    analysis.correct,
    simulations.forecast,
    channels.marginalise,
    channels.null,
    stored.info,
    stored.plot,
    stored.export,
):
    _register(_command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit. A fault of the input or the machine ends in one message, with no traceback."""
    os.environ.setdefault(*SHORT_SPIN)
    try:
        app(arguments, prog_name="hybrid-likelihood")
    except InputError as error:
        console.complain(f"Error: {error}")
        sys.exit(1)
    except MemoryError as error:
        detail = f" ({error})" if str(error) else ""
        console.complain(f"Error: out of memory{detail}. Lower lmax, nside or the QML's lmax, or use wider bins.")
        sys.exit(1)
