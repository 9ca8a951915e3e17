"""The derivatives of ln L, and the likelihood as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spectra.theory import Theory


class Gradient(NamedTuple):
    """ln L with its derivatives. For an impossible theory ln L is -inf, and the derivatives are zero.

    Attributes
    ----------
    value : float
        ln L.
    theory : dict of arrays
        For each key of the theory, d ln L / d C_l from l = 0, in the inverse of that spectrum's unit.
    parameters : dict of float
        d ln L / d parameter, for every nuisance parameter.
    """

    value: float
    theory: dict[str, Array]
    parameters: dict[str, float]


def _import_jax() -> Any:
    try:
        import jax
    except ImportError:
        raise InputError("This needs JAX. Run: pip install 'hybrid-likelihood[jax]'") from None
    return jax


def _call_numpy(function: Callable[..., Any], result_types: Any, theory: Any, nuisance: Any) -> Any:
    """Call `function(theory, **nuisance)` on NumPy's values from within JAX, which must know the results' types."""
    jax = _import_jax()

    def on_host(theory: Mapping[str, Array], nuisance: Mapping[str, Array]) -> Any:
        spectra = {key: np.asarray(cl, float) for key, cl in theory.items()}
        values = {name: float(value) for name, value in nuisance.items()}
        results = function(spectra, **values)
        return jax.tree.map(lambda result_type, result: np.asarray(result, result_type.dtype), result_types, results)

    return jax.pure_callback(on_host, result_types, theory, nuisance, vmap_method="sequential")


def _with_derivative_rule(log_likelihood: Callable[..., float], gradient: Callable[..., Gradient]) -> Any:
    """A JAX function of the dicts `theory` and `nuisance`, whose derivative comes from `gradient`."""
    jax = _import_jax()

    def scalar_type() -> Any:
        return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(float))

    def value_and_slopes(theory: Theory, /, **nuisance: float) -> Any:
        result = gradient(theory, **nuisance)
        return result.value, (result.theory, {name: result.parameters[name] for name in nuisance})

    @jax.custom_jvp
    def function(theory: Any, nuisance: Any) -> Any:
        return _call_numpy(log_likelihood, scalar_type(), theory, nuisance)

    @function.defjvp
    def _directional_derivative(arguments: Any, tangents: Any) -> tuple[Any, Any]:
        slope_types = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), tuple(arguments))
        value, slopes = _call_numpy(value_and_slopes, (scalar_type(), slope_types), *arguments)
        products = jax.tree.map(jax.numpy.vdot, slopes, tuple(tangents))
        return value, sum(jax.tree.leaves(products))

    return function


def for_jax(
    log_likelihood: Callable[..., float],
    gradient: Callable[..., Gradient],
    without_units: Callable[[Theory], Theory],
    check_conventions: Callable[[Theory], None],
) -> Callable[..., Any]:
    """A function like `log_likelihood` that JAX can differentiate, compile and map. It calls back into NumPy.

    A fault within a callback would reach the user buried in XLA's message, so the arguments are checked before it.
    `without_units` converts astropy Quantities, whose units JAX would drop.
    """
    jax = _import_jax()
    differentiable = _with_derivative_rule(log_likelihood, gradient)

    @cache
    def check_names_and_shapes(shapes: tuple[tuple[str, tuple[int, ...]], ...], names: tuple[str, ...]) -> None:
        log_likelihood({key: np.full(shape, np.nan) for key, shape in shapes}, **dict.fromkeys(names, 1.0))

    def function(theory: Mapping[str, Any], /, **nuisance: Any) -> Any:
        spectra = {key: jax.numpy.asarray(cl, float) for key, cl in without_units(theory).items()}
        values = {name: jax.numpy.asarray(value, float) for name, value in nuisance.items()}
        check_names_and_shapes(tuple((key, cl.shape) for key, cl in spectra.items()), tuple(values))
        # Spectra that JAX is tracing have no values yet.
        check_conventions({key: np.asarray(cl) for key, cl in spectra.items() if not isinstance(cl, jax.core.Tracer)})
        return differentiable(spectra, values)

    return function
