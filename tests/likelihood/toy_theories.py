"""Theory codes for Cobaya that need no CAMB."""

from typing import ClassVar

import numpy as np
from cobaya.log import LoggedError
from cobaya.theory import Theory

from hybrid_likelihood.io.tables.planck_2018 import default_fiducial
from tests.oracles.closed_form import rotated

SKY = default_fiducial(3000)


class Rotating(Theory):
    """Planck's best fit, rotated by the parameter `angle`. It gives only the spectra that it is asked for."""

    params: ClassVar = {"angle": None}
    offers = ("tt", "te", "ee", "bb", "tb", "eb")
    is_strict = False

    def initialize(self):
        self.requested_kinds = set()

    def must_provide(self, **requirements):
        kinds = {kind.lower() for kind in requirements["Cl"]}
        if self.is_strict and kinds - set(self.offers):
            raise LoggedError(self.log, "No such spectrum")
        self.requested_kinds |= kinds & set(self.offers)

    def calculate(self, state, want_derived=True, angle=0):
        state["Cl"] = {kind: cl for kind, cl in rotated(SKY, angle).items() if kind in self.requested_kinds}

    def get_Cl(self, ell_factor=False, units="FIRASmuK2"):
        ell = np.arange(3001)
        factor = ell * (ell + 1) / (2 * np.pi) if ell_factor else 1
        return {kind: cl * factor for kind, cl in self.current_state["Cl"].items()}


class Even(Rotating):
    """Ignores a request for TB or EB."""

    offers = ("tt", "te", "ee", "bb")


class Strict(Even):
    """Refuses a request for TB or EB."""

    is_strict = True
