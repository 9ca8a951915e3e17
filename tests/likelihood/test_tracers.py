"""The likelihood of large-scale structure, and its theory against CAMB's own windows."""

import camb
import numpy as np
import pytest
import sacc
from camb.sources import SplinedSourceWindow
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from cobaya.model import get_model

import hybrid_likelihood as hl
from hybrid_likelihood.bandpowers.estimate import with_metadata
from hybrid_likelihood.config.fiducial.camb_theory import PLANCK_2018, camb_parameters
from hybrid_likelihood.theory.sources import SourceModel
from tests.experiments import galaxies
from tests.experiments.galaxies import COUNTS, FIDUCIAL, REDSHIFTS, SHEAR, experiment

COSMOLOGY = camb_parameters({"As": 1e-10 * np.exp(PLANCK_2018["logA"])})


def test_the_nuisance_parameters_undo_what_they_stand_for():
    operators = galaxies.operators()
    sky = galaxies.sky(np.random.default_rng(0))
    estimate = operators.estimate(sky)
    layout = estimate.layout
    blank_sky = [80 * galaxies.SELECTION, 0 * sky[1]]
    noise = -operators.estimate(blank_sky, check=False).vector
    shot_noise = np.where(layout.spectrum == 0, noise, 0)
    gains = np.array([1.1 ** name.count("shear") for name in layout.spans])[layout.spectrum]
    biased = estimate.with_vector(operators.expected.vector * gains + 0.3 * shot_noise)
    likelihood = hl.SpectrumLikelihood(biased, "gaussian")
    assert likelihood.parameters == {"m_shear": 0, "A_shot_counts": 1}
    assert likelihood.spectra == ("counts x counts 00", "counts x shear 0e", "shear x shear ee")
    assert likelihood(FIDUCIAL, m_shear=0.1, A_shot_counts=1.3) > -1e-4
    assert max(likelihood(FIDUCIAL, m_shear=0.1), likelihood(FIDUCIAL, A_shot_counts=1.3)) < -0.05


@pytest.mark.parametrize(
    "options", [{}, {"spectra": ["counts x shear"], "lmin": 5}, {"ranges": {"counts": {"lmax": 9}}}]
)
@pytest.mark.filterwarnings("ignore:.*Gaussian there")
def test_the_slope_of_ln_l_has_no_mean_at_the_truth(options):
    def slope(likelihood, amplitude):
        raised = {kind: (amplitude + 0.01) * cl for kind, cl in FIDUCIAL.items()}
        lowered = {kind: (amplitude - 0.01) * cl for kind, cl in FIDUCIAL.items()}
        return likelihood(raised) - likelihood(lowered)

    operators = galaxies.operators()
    rng = np.random.default_rng(2)
    slopes = []
    for _ in range(300):
        likelihood = hl.SpectrumLikelihood(operators.estimate(galaxies.sky(rng), check=False), **options)
        slopes.append([slope(likelihood, 1), slope(likelihood, 1.2)])
    error_of_mean = np.std(slopes, axis=0) / np.sqrt(len(slopes))
    at_truth, off_truth = np.abs(np.mean(slopes, axis=0)) / error_of_mean
    assert at_truth < 3.5 < off_truth


def test_what_is_for_the_cmb_alone_is_refused(tmp_path):
    expected = galaxies.operators().expected
    for call in (
        lambda: hl.SpectrumLikelihood(expected, point_sources=True),
        lambda: hl.cmb_only(expected),
        lambda: hl.null_tests(expected),
        lambda: hl.export(expected, tmp_path / "a.dataset"),
        lambda: hl.forecast(experiment()),
        lambda: hl.PixelLikelihood(experiment(COUNTS)),
    ):
        with pytest.raises(hl.InputError, match="is for the CMB, and the channel 'counts' has the tracer counts"):
            call()


def test_sacc_reads_the_tracers_the_windows_and_the_covariance_back(tmp_path):
    expected = galaxies.operators().expected
    exported = sacc.Sacc.load_fits(str(hl.export(expected, tmp_path / "e.fits")))
    assert {name: (tracer.tracer_type, tracer.quantity) for name, tracer in exported.tracers.items()} == {
        "counts": ("NZ", "galaxy_density"),
        "shear": ("NZ", "galaxy_shear"),
    }
    np.testing.assert_allclose([exported.tracers["shear"].z, exported.tracers["shear"].nz], REDSHIFTS.T)
    for kind, cl in FIDUCIAL.items():
        pair = ["counts" if letter == "0" else "shear" for letter in kind]
        _, values, covariance, rows = exported.get_ell_cl(f"cl_{kind}", *pair, return_cov=True, return_ind=True)
        np.testing.assert_allclose(cl @ exported.get_bandpower_windows(rows).weight, values)
        np.testing.assert_allclose(np.sqrt(covariance.diagonal()), expected.pair(*pair).errors[kind])


@pytest.fixture(scope="module")
def with_cmb():
    maps = [
        {"beam": {"fwhm_arcmin": 300}, "noise": {"rms": 1}},
        COUNTS | {"redshifts": REDSHIFTS, "bias": 1.7, "magnification": 0.9},
        SHEAR | {"redshifts": REDSHIFTS},
        {"tracer": "convergence", "redshifts": "cmb", "noise": {"rms": 0.01}},
    ]
    return experiment(*maps, fiducial={"camb": {}}, bins=4, lmax=13, qml=False, weights=["equal"])


def test_the_theory_is_that_of_camb_s_own_bias_and_magnification(with_cmb):
    z, n = REDSHIFTS.T
    ell = np.arange(5, 24)
    settings = camb.set_params(lmax=223, lens_potential_accuracy=1, **COSMOLOGY)
    settings.SourceTerms.counts_lensing = True
    settings.SourceWindows = [
        SplinedSourceWindow(z=z, W=n, source_type="counts", bias=1.7, dlog10Ndm=0.9),
        SplinedSourceWindow(z=z, W=n, source_type="lensing"),
    ]
    cl = camb.get_results(settings).get_cmb_unlensed_scalar_array_dict(CMB_unit="muK", raw_cl=True)
    to_e = np.sqrt((ell + 2) * (ell - 1) / (ell * (ell + 1)))
    for name, camb_cl, tolerance in (
        ("counts x counts 00", cl["W1xW1"][ell], 0.02),
        ("counts x shear 0e", to_e * cl["W1xW2"][ell], 0.03),
        ("shear x shear ee", to_e**2 * cl["W2xW2"][ell], 0.01),
        ("cmb x counts 00", cl["TxW1"][ell], 0.05),
        ("counts x convergence 00", ell * (ell + 1) / 2 * cl["PxW1"][ell], 0.03),
    ):
        np.testing.assert_allclose(with_cmb.fiducial[name][ell], camb_cl, rtol=tolerance)
        assert camb_cl.min() > 0


@pytest.mark.long
def test_cobaya_finds_the_fiducial_s_parameters_best(with_cmb, tmp_path):
    expected = hl.precompute(with_cmb).expected
    path = tmp_path / "e.h5"
    hl.correct(expected, covariance=-0.89 * expected.covariance).save(path)
    free = {"prior": {"min": -1, "max": 2}}
    model = get_model(
        {
            "likelihood": {"hybrid_likelihood.HybridLikelihood": {"data_file": str(path), "form": "gaussian"}},
            "theory": {"camb": {"extra_args": {"lens_potential_accuracy": 1}}},
            "params": COSMOLOGY | {"s_counts": free, "m_shear": free},
        }
    )
    truth = {"b_counts": 1.7, "s_counts": 0.9, "m_shear": 0.0}
    assert set(model.parameterization.sampled_params()) == set(truth)
    assert model.loglike(truth, return_derived=False) > -0.01
    for name in truth:
        assert model.loglike(truth | {name: truth[name] + 1}, return_derived=False) < -0.05


class CmbLensing(Likelihood):
    """Asks for the CMB's lensing, as a likelihood of the CMB does."""

    def get_requirements(self):
        return {"Cl": {"tt": 300, "pp": 300}}

    def logp(self, **values):
        return 0.0


def galaxy_block(tmp_path, **options):
    galaxies.operators().expected.save(tmp_path / "galaxies.h5")
    return {"class": "hybrid_likelihood.HybridLikelihood", "data_file": str(tmp_path / "galaxies.h5"), **options}


@pytest.mark.long
def test_the_windows_spectra_are_found_once_for_each_cosmology(tmp_path, monkeypatch):
    cosmologies = []
    raw_spectra = SourceModel.raw_spectra

    def record_cosmology(model, results, names, lmax):
        cosmologies.append((results.Params.InitPower.ns, results.Params.omch2))
        return raw_spectra(model, results, names, lmax)

    monkeypatch.setattr(SourceModel, "raw_spectra", record_cosmology)
    free = {name: {"prior": {"min": 0.05, "max": 1.5}} for name in ("ns", "omch2")}
    likelihood = galaxy_block(tmp_path, spectra="ee", non_linear=False)
    params = COSMOLOGY | free | {"m_shear": {"prior": {"min": -1, "max": 1}}}
    model = get_model({"likelihood": {"shear": likelihood}, "theory": {"camb": None}, "params": params})
    start = {"ns": 0.96, "omch2": 0.12, "m_shear": 0}
    changes = [{}, {"m_shear": 0.1}, {"ns": 1.1}, {"omch2": 0.14}, {"m_shear": 0.2}]
    values = [model.loglike(start | change, return_derived=False) for change in changes]
    assert cosmologies == [(0.96, 0.12), (1.1, 0.12), (0.96, 0.14)]
    assert len(set(values)) == len(changes)


@pytest.mark.parametrize(
    ("params", "extra_args", "message"),
    [
        ({"omk": 0.01}, {}, "omk is 0.01"),
        ({}, {"omk": -0.02}, "omk is -0.02"),
        ({"omk": {"prior": {"min": -0.1, "max": 0.1}}}, {}, "omk is varied"),
        ({"omegak": 0.01}, {}, "omegak is 0.01"),
    ],
)
def test_curvature_is_refused_before_a_chain_starts(tmp_path, params, extra_args, message):
    info = {"likelihood": {"galaxies": galaxy_block(tmp_path)}, "theory": {"camb": {"extra_args": extra_args}}}
    with pytest.raises(LoggedError, match=f"{message}, .* only in a flat universe"):
        get_model(info | {"params": COSMOLOGY | params})
    get_model(info | {"params": COSMOLOGY | {"omk": 0}, "theory": {"camb": None}})


def test_two_instances_may_share_an_estimate_but_not_a_spectrum(tmp_path):
    def model(second):
        likelihoods = {"a": galaxy_block(tmp_path, spectra=["00", "0e"]), "b": galaxy_block(tmp_path, spectra=second)}
        return get_model({"likelihood": likelihoods, "theory": {"camb": None}, "params": COSMOLOGY})

    model(["ee"])
    with pytest.raises(LoggedError, match=r"same data .* counts x shear 0e at l = 2-14"):
        model(["0e", "ee"])


def test_stored_redshifts_that_may_have_lost_a_histogram_s_edges_must_be_named_again(tmp_path):
    """Format 2 holds only the middles of bins, so its migration marks the redshifts that came from a file."""

    def model(z, n, keeps_edges, **options):
        expected = galaxies.operators().expected
        counts = {"kind": "counts", "z": list(z), "n": list(n), "lenses_cmb": False, "bias": 1.4, "magnification": None}
        tracers = expected.metadata["tracers"] | {"counts": counts | {"keeps_edges": keeps_edges}}
        with_metadata(expected, tracers=tracers).save(tmp_path / "e.h5")
        likelihood = {"hybrid_likelihood": {"data_file": str(tmp_path / "e.h5"), **options}}
        return get_model({"likelihood": likelihood, "theory": {"camb": None}, "params": COSMOLOGY})

    flat = np.array([np.linspace(0.425, 0.625, 5), np.ones(5)])
    with pytest.raises(LoggedError, match="middles of bins, which changes C_l by 25%"):
        model(*flat, keeps_edges=False)
    np.savetxt(tmp_path / "nz.txt", np.transpose(flat), header="z_mid n")
    model(*flat, keeps_edges=False, tracers={"counts": {"redshifts": str(tmp_path / "nz.txt")}})
    model(*flat, keeps_edges=True)
    model(*REDSHIFTS.T, keeps_edges=False)


@pytest.mark.long
@pytest.mark.parametrize("non_linear", [False, True])
def test_the_galaxies_and_the_cmb_each_keep_their_own_non_linear_setting(tmp_path, non_linear):
    """The data are the fiducial of nearby galaxies with hard edges, and the CMB's lensing has the other setting."""
    redshifts = np.c_[np.linspace(0.1, 0.2, 11), np.ones(11)]
    density = {"tracer": "density", "redshifts": redshifts, "bias": 1.5, "noise": {"rms": 0.01}}
    settings = {"nside": 32, "lmax": 80, "signal_lmax": 80, "bins": 10, "mask": "none", "maps": [density]}
    settings |= {"qml": False, "weights": ["equal"], "probes": "none"}
    settings["fiducial"] = {"camb": {"lens_potential_accuracy": int(non_linear)}}
    hl.precompute(hl.Experiment.from_dict(settings)).expected.save(tmp_path / "e.h5")
    block = {"class": "hybrid_likelihood.HybridLikelihood", "data_file": str(tmp_path / "e.h5"), "form": "gaussian"}
    ours = {
        "right": block | {"non_linear": non_linear},
        "wrong": block | {"non_linear": not non_linear, "allow_same_data": True},
    }

    def evaluate(likelihoods, accuracy):
        theory = {"camb": {"extra_args": {"lens_potential_accuracy": accuracy}}}
        model = get_model({"likelihood": likelihoods, "theory": theory, "params": COSMOLOGY | {"b_density": 1.5}})
        return model.loglikes({}, as_dict=True, return_derived=False), model.provider

    values, provider = evaluate(ours | {"cmb": CmbLensing}, int(not non_linear))
    assert values["right"] > -0.02
    assert values["wrong"] < -2
    _, agreeing_provider = evaluate({"wrong": ours["wrong"], "cmb": CmbLensing}, int(not non_linear))
    np.testing.assert_allclose(provider.get_Cl()["pp"], agreeing_provider.get_Cl()["pp"], rtol=1e-6)
    values_without_cmb, _ = evaluate({"right": ours["right"]}, 1)
    assert values_without_cmb["right"] > -0.02
