"""Our low-l likelihood beside plik-lite: the best fit against Planck 2018's, and the same model with CLASS."""

from pathlib import Path

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file

from validation.tools.cases import OUTPUT, data_folder
from validation.tools.scorecard import Scorecard

# TT+lowE, from Planck Collaboration (2020), A&A 641, A6, table 2.
PUBLISHED = {
    "ombh2": (0.02212, 0.00022),
    "omch2": (0.1206, 0.0021),
    "H0": (66.88, 0.92),
    "tau": (0.0522, 0.0080),
    "logA": (3.040, 0.016),
    "ns": (0.9626, 0.0057),
}


def use_local_plik(info: dict, data: Path, scratch: Path) -> dict:
    """The run with plik-lite read from the bare data files, which need no cobaya-install."""
    files = {"data": "cl_cmb_plik_v22", "blmin": "blmin", "blmax": "blmax", "weights": "bweight"}
    files |= {"cov_file_binary": "c_matrix_plik_v22"}
    keys = {key: data / "plik_lite" / f"{name}.dat" for key, name in files.items()}
    keys |= {"nbintt": 215, "nbinte": 199, "nbinee": 199, "lmax": 2508, "bin_lmin_offset": 30, "use_cl": "tt"}
    folder = scratch.resolve() / "data/planck_2018_pliklite_native"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "version.dat").write_text("v1")
    dataset = folder / "plik_lite_v22.dataset"
    dataset.write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
    return {**info, "packages_path": str(scratch.resolve())}


def with_class(card: Scorecard) -> None:
    info = yaml_load_file("example_yaml/smica_chain.yaml")
    points = [{"logA": 3.0, "ns": 0.95}, {"logA": 3.05, "ns": 0.97}]
    model = cobaya.get_model(info)
    by_camb = [-2 * model.loglike(point, return_derived=False) for point in points]
    info["params"] = {
        {"As": "A_s", "ns": "n_s", "ombh2": "omega_b", "omch2": "omega_cdm", "tau": "tau_reio"}.get(k, k): v
        for k, v in info["params"].items()
    }
    try:
        import classy  # noqa: F401
    except ImportError:
        card.note("CLASS is skipped: classy is not installed")
        return
    model = cobaya.get_model(
        info | {"theory": {"classy": {"extra_args": {"N_ncdm": 1, "m_ncdm": 0.06, "N_ur": 2.0308}}}}
    )
    by_class = [-2 * model.loglike({"logA": p["logA"], "n_s": p["ns"]}, return_derived=False) for p in points]
    card.check(
        f"chi^2 with CLASS less that with CAMB, of {np.round(by_camb, 1)}",
        np.abs(np.subtract(by_class, by_camb)).max(),
        high=1.0,  # the codes differ by 0.05%, and the first point is 4 sigma from the peak
    )


def best_fit(card: Scorecard) -> None:
    info = use_local_plik(yaml_load_file("example_yaml/swap_lowl_chain.yaml"), data_folder(), OUTPUT)
    options = {"best_of": 1, "seed": 1, "override_bobyqa": {"rhoend": 0.03}}
    sampler = cobaya.run(info | {"output": None, "sampler": {"minimize": options}})[1]
    minimum = sampler.products()["minimum"]
    for name, (mean, sigma) in PUBLISHED.items():
        card.check(f"{name} = {minimum[name]:.5g}, from Planck's in sigma", (minimum[name] - mean) / sigma, -1, 1)


if __name__ == "__main__":
    scorecard = Scorecard("plik_lite")
    with_class(scorecard)
    best_fit(scorecard)
    scorecard.finish()
