"""The derivatives of ln L, and the same likelihood as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spectra.theory import Theory


class Gradient(NamedTuple):
    """ln L with its derivatives. For an impossible theory it is -inf, and they are zero."""

    value: float
    theory: dict[str, Array]  # by each C_l of each of the theory's keys
    parameters: dict[str, float]  # by every nuisance parameter


def for_jax(
    value: Callable[..., float],
    gradient: Callable[..., Gradient],
    without_units: Callable[[Theory], Theory],
    check: Callable[[Theory], None],
) -> Callable[..., Any]:
    """A function of the same arguments, which calls back into NumPy. JAX would drop the unit of an astropy Quantity."""
    try:
        import jax
    except ImportError:
        raise InputError("This needs JAX. Run: pip install 'hybrid-likelihood[jax]'") from None

    def callback(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
        def on_host(theory: Mapping[str, Array], nuisance: Mapping[str, Array]) -> Any:
            spectra = {key: np.asarray(cl, float) for key, cl in theory.items()}
            found = function(spectra, {name: float(x) for name, x in nuisance.items()})
            return jax.tree.map(lambda shape, own: np.asarray(own, shape.dtype), shapes, found)

        return jax.pure_callback(on_host, shapes, *arguments, vmap_method="sequential")

    def scalar() -> Any:
        return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))

    def with_slopes(theory: dict[str, Array], nuisance: dict[str, float]) -> Any:
        found = gradient(theory, **nuisance)
        return found.value, (found.theory, {name: found.parameters[name] for name in nuisance})

    @jax.custom_jvp
    def log_likelihood(theory: Any, nuisance: Any) -> Any:
        return callback(lambda spectra, values: value(spectra, **values), scalar(), theory, nuisance)

    @log_likelihood.defjvp
    def _along(primals: Any, tangents: Any) -> tuple[Any, Any]:
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tuple(primals))
        found, slopes = callback(with_slopes, (scalar(), like), *primals)
        return found, sum(jax.tree.leaves(jax.tree.map(jax.numpy.vdot, slopes, tuple(tangents))))

    def function(theory: Mapping[str, Any], /, **nuisance: Any) -> Any:
        theory = without_units(theory)
        spectra, values = ({key: jax.numpy.asarray(x, float) for key, x in own.items()} for own in (theory, nuisance))
        # A fault within a callback would reach the user buried in XLA's, so the names and the lengths are tried here.
        if (form := (*((key, cl.shape) for key, cl in spectra.items()), *values)) not in tried:
            value({key: np.full(cl.shape, np.nan) for key, cl in spectra.items()}, **dict.fromkeys(values, 1.0))
            tried.add(form)
        # So are the conventions, unless JAX is tracing the spectra and they have no values yet.
        check({key: np.asarray(cl) for key, cl in spectra.items() if not isinstance(cl, jax.core.Tracer)})
        return log_likelihood(spectra, values)

    tried: set[tuple[Any, ...]] = set()
    return function
