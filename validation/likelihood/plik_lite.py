"""Our low-l likelihood beside plik-lite: the best fit against Planck 2018's, and the same model with CLASS."""

import importlib.util
from pathlib import Path
from typing import Any

import cobaya
import numpy as np

from validation.tools.cases import OUTPUT, data_folder
from validation.tools.cosmology import example_chain
from validation.tools.scorecard import Scorecard

#: The means and errors of TT+lowE, from Planck Collaboration (2020), A&A 641, A6, table 2.
PUBLISHED = {
    "ombh2": (0.02212, 0.00022),
    "omch2": (0.1206, 0.0021),
    "H0": (66.88, 0.92),
    "tau": (0.0522, 0.0080),
    "logA": (3.040, 0.016),
    "ns": (0.9626, 0.0057),
}
#: CLASS's names for CAMB's parameters, and its settings for CAMB's default neutrinos.
CLASS_NAMES = {"As": "A_s", "ns": "n_s", "ombh2": "omega_b", "omch2": "omega_cdm", "tau": "tau_reio"}
CLASS_NEUTRINOS = {"N_ncdm": 1, "m_ncdm": 0.06, "N_ur": 2.0308}


def use_local_plik(info: dict[str, Any], data: Path, scratch: Path) -> dict[str, Any]:
    """Return a Cobaya run that reads plik-lite from its bare data files, and so needs no cobaya-install.

    The folder `scratch` gets the description of the data set that cobaya-install would have fetched.
    """
    files = data / "plik_lite"
    dataset = {
        "data": files / "cl_cmb_plik_v22.dat",
        "blmin": files / "blmin.dat",
        "blmax": files / "blmax.dat",
        "weights": files / "bweight.dat",
        "cov_file_binary": files / "c_matrix_plik_v22.dat",
        "nbintt": 215,
        "nbinte": 199,
        "nbinee": 199,
        "lmax": 2508,
        "bin_lmin_offset": 30,
        "use_cl": "tt",
    }
    folder = scratch.resolve() / "data/planck_2018_pliklite_native"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "version.dat").write_text("v1")
    (folder / "plik_lite_v22.dataset").write_text("".join(f"{key} = {value}\n" for key, value in dataset.items()))
    return {**info, "packages_path": str(scratch.resolve())}


def with_class_names(parameters: dict[str, Any]) -> dict[str, Any]:
    return {CLASS_NAMES.get(name, name): value for name, value in parameters.items()}


def chi2_at(info: Any, points: list[dict[str, float]]) -> np.ndarray:
    model: Any = cobaya.get_model(info)
    return np.array([-2 * model.loglike(point, return_derived=False) for point in points])


def check_class(card: Scorecard) -> None:
    """Check that the likelihood of SMICA's estimate is the same under CLASS as under CAMB."""
    if importlib.util.find_spec("classy") is None:
        card.note("CLASS is skipped: classy is not installed")
        return
    info = example_chain("smica")
    points = [{"logA": 3.0, "ns": 0.95}, {"logA": 3.05, "ns": 0.97}]
    camb_chi2 = chi2_at(info, points)

    class_info = info | {
        "params": with_class_names(info["params"]),
        "theory": {"classy": {"extra_args": CLASS_NEUTRINOS}},
    }
    class_chi2 = chi2_at(class_info, [with_class_names(point) for point in points])
    label = f"chi^2 with CLASS less that with CAMB, of {np.round(camb_chi2, 1)}"
    # The two codes differ by 0.05%, and the first point is 4 sigma from the peak.
    card.check(label, np.abs(class_chi2 - camb_chi2).max(), high=1.0)


def check_best_fit(card: Scorecard) -> None:
    """Check the best fit of our low-l likelihood with plik-lite against Planck's parameters."""
    info: Any = use_local_plik(example_chain("swap_lowl"), data_folder(), OUTPUT)
    minimiser = {"minimize": {"best_of": 1, "seed": 1, "override_bobyqa": {"rhoend": 0.03}}}
    _, sampler = cobaya.run(info | {"output": None, "sampler": minimiser})
    best_fit = sampler.products()["minimum"]
    for name, (mean, sigma) in PUBLISHED.items():
        card.check(f"{name} = {best_fit[name]:.5g}, from Planck's in sigma", (best_fit[name] - mean) / sigma, -1, 1)


def main() -> None:
    card = Scorecard("plik_lite")
    check_class(card)
    check_best_fit(card)
    card.finish()


if __name__ == "__main__":
    main()
