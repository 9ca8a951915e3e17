"""The derivatives of a number, such as ln L, by a foreground model's parameters, given those by its spectra."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .component import Emitter, View

_SHIFT_STEP = 1e-3  # GHz; spectral shapes are so smooth that a central difference is good to 1e-9


class Slopes:
    """Each component adds its own, and hands over its terms so that its spectral shape gets its share.

    `by_kind` gives the derivative by the D_l of a kind between the channels i and j, (i, j, l).
    """

    def __init__(self, view: View, by_kind: Callable[[str], Array]) -> None:
        self.view, self.by_kind = view, by_kind
        self.by_name: dict[str, float] = defaultdict(float)
        self.by_shift = np.zeros(len(view.receivers.channels))
        self._by_amplitude: dict[int, tuple[Emitter, Array]] = {}

    def add(self, name: str, slope: float | Array) -> None:
        self.by_name[name] += float(slope)

    def _share(self, emitter: Emitter) -> Array:
        if id(emitter) not in self._by_amplitude:
            self._by_amplitude[id(emitter)] = emitter, np.zeros(len(self.by_shift))
        return self._by_amplitude[id(emitter)][1]

    def of_term(self, gradient: Array, dl: Array, first: Emitter, second: Emitter | None = None) -> Array:
        """The derivative by `dl` of the term a_i b_j dl, where a and b are two emitters' amplitudes."""
        a, b, matrix = self.view.amplitudes(first), self.view.amplitudes(second or first), gradient @ dl
        self._share(first)[:] += matrix @ b
        self._share(second or first)[:] += a @ matrix
        return np.asarray(b @ (a @ gradient.reshape(len(a), -1)).reshape(len(b), -1))

    def finish(self, has_shifts: bool) -> None:
        """Carry the amplitudes' derivatives on to the spectral shapes' parameters, and to the bandpass shifts."""
        receivers, values = self.view.receivers, self.view.values
        up, down = (receivers.moved(step) for step in (_SHIFT_STEP, -_SHIFT_STEP)) if has_shifts else (None, None)
        for emitter, gradient in self._by_amplitude.values():
            for name, slope in emitter.sed_slopes(receivers.ghz, values, self.view.sed(emitter)).items():
                self.add(name, gradient @ receivers.seen(slope))
            if up and down:
                both = emitter.sed(np.concatenate([up.ghz, down.ghz]), values)
                change = up.seen(both[: len(up.ghz)]) - down.seen(both[len(up.ghz) :])
                self.by_shift[:] += gradient * change / (2 * _SHIFT_STEP)
