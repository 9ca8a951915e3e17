"""The interface of an effect, and a chain of effects.

Gradients are taken backwards. For some number y, such as -2 ln L, a name such as `by_output` holds d y / d output.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from ...arrays import Array
from ...foregrounds.parameters import Parameter, Values
from ...spectra.channels import Spectrum


class Stage(IntEnum):
    """Where an effect acts on the way from the theory to the data. Effects are applied in this order."""

    THEORY = auto()  # on the theory alone, such as birefringence
    FOREGROUNDS = auto()
    INSTRUMENT = auto()  # on the theory and the foregrounds together
    NOISE = auto()  # after the instrument


@dataclass(frozen=True, eq=False)
class EffectContext:
    """What an effect is told of the estimate and of the run when it is made.

    Attributes
    ----------
    channels
        The channels' names.
    spectra
        What each row of an array of spectra is. Pairs of channels need not hold the same kinds of spectrum.
    ell : (nell,) array of int
        The multipole of each column: all from 0 to the end of the windows.
    lmax
        The last multipole of the bands that are used. A user's table must reach it.
    folder
        The folder that the names of files are relative to.
    """

    channels: Sequence[str]
    spectra: Sequence[Spectrum]
    ell: Array
    lmax: int
    folder: Path

    @cached_property
    def channel_numbers(self) -> Array:
        """The position in `channels` of the first and of the second channel of each spectrum, (2, nspectra)."""
        numbers = [[self.channels.index(channel) for channel in spectrum.pair] for spectrum in self.spectra]
        return np.array(numbers, int).reshape(-1, 2).T

    @cached_property
    def field_numbers(self) -> Array:
        """The first and the second field of each spectrum, (2, nspectra): 0 for spin 0, 1 for E and 2 for B."""
        numbers = [["teb".index(letter) for _, letter in spectrum.ends] for spectrum in self.spectra]
        return np.array(numbers, int).reshape(-1, 2).T

    @property
    def polarised_channels(self) -> list[str]:
        """The channels that have E and B."""
        numbers = np.unique(self.channel_numbers[self.field_numbers > 0])
        return [self.channels[number] for number in numbers]


class Effect(ABC):
    """One step from theory spectra to what each pair of channels sees, with its parameters and its gradient.

    The step must be affine in the spectra: output = A(parameters) input + b(parameters). Spectra are C_l with the
    shape (nspectra, nell), and the CMB is in uK. No method may change the arrays that it is given.

    To add an effect, subclass this and list a function that makes it from a user's setting and an `EffectContext`
    in `instrument.EFFECTS`.
    """

    stage: ClassVar[Stage]
    #: For each kind of spectrum that the effect feeds from other kinds, those kinds. The theory must supply them.
    mixes_from: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    @property
    @abstractmethod
    def parameters(self) -> Mapping[str, Parameter]:
        """The effect's parameters by their names, with their default priors."""

    @property
    def input_tables(self) -> Sequence[Array]:
        """The user's tables that the effect has read. A chain does not resume after one of them has changed."""
        return ()

    @abstractmethod
    def at(self, ell: Array) -> "Effect":
        """The effect for spectra that have only these multipoles as their columns.

        Large likelihoods evaluate all effects at a few hundred multipoles, and interpolate. An effect that is the
        same at every multipole returns itself.
        """

    @abstractmethod
    def apply(self, spectra: Array, values: Values) -> Array:
        """The spectra after the effect. `values` has the value of every parameter of the likelihood."""

    @abstractmethod
    def transpose(self, by_output: Array, values: Values) -> Array:
        """A^T `by_output`: the derivative by the spectra before the effect, given that by the spectra after it."""

    @abstractmethod
    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> Mapping[str, float]:
        """The derivatives by the parameters, given the `spectra` before the effect and the derivative by its output."""


class SpectraGradient(NamedTuple):
    """The derivatives of a number by the theory's spectra, (nspectra, nell), and by the nuisance parameters."""

    by_spectra: Array
    by_parameter: dict[str, float]

    def plus(self, other: "SpectraGradient") -> "SpectraGradient":
        by_parameter = {name: slope + other.by_parameter[name] for name, slope in self.by_parameter.items()}
        return SpectraGradient(self.by_spectra + other.by_spectra, by_parameter)


class EffectChain:
    """Effects applied one after another, in the order of their stages."""

    def __init__(self, effects: Iterable[Effect]) -> None:
        self.effects = sorted(effects, key=lambda effect: effect.stage)

    def at(self, ell: Array) -> "EffectChain":
        """The chain for spectra that have only these multipoles as their columns."""
        return EffectChain(effect.at(ell) for effect in self.effects)

    def apply(self, spectra: Array, values: Values) -> Array:
        """What each pair of channels sees of the theory's spectra, (nspectra, nell)."""
        for effect in self.effects:
            spectra = effect.apply(spectra, values)
        return spectra

    def transpose(self, by_output: Array, values: Values) -> Array:
        """The derivative by the theory's spectra, given that by the output of `apply`."""
        for effect in reversed(self.effects):
            by_output = effect.transpose(by_output, values)
        return by_output

    def linearised(self, spectra: Array, values: Values) -> tuple[Array, Callable[[Array], SpectraGradient]]:
        """The output of `apply`, and a function that takes a derivative by that output back through the chain."""
        inputs = []
        for effect in self.effects:
            inputs.append(spectra)
            spectra = effect.apply(spectra, values)

        def backward(by_output: Array) -> SpectraGradient:
            by_parameter = dict.fromkeys(values, 0.0)
            for effect, effect_input in zip(reversed(self.effects), reversed(inputs), strict=True):
                for name, slope in effect.parameter_gradient(effect_input, values, by_output).items():
                    by_parameter[name] += slope
                by_output = effect.transpose(by_output, values)
            return SpectraGradient(by_output, by_parameter)

        return spectra, backward
