"""Foreground spectra against Cobaya's BICEP/Keck class, MFLike, and sums written out here."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018
from hypothesis import given
from hypothesis import strategies as st
from mflike import BandpowerForeground

import hybrid_likelihood as hl
from hybrid_likelihood.config import schema
from hybrid_likelihood.config.maps.frequencies import load_bandpass
from hybrid_likelihood.foregrounds.model import ForegroundModel, ForegroundSpectra
from hybrid_likelihood.foregrounds.receivers import Receivers
from hybrid_likelihood.foregrounds.settings import BUILT_IN
from hybrid_likelihood.spectra.bandpass import Bandpass, cmb_over_rayleigh_jeans
from hybrid_likelihood.spectra.channels import KINDS, Spectrum
from hybrid_likelihood.spectra.theory import dl_factor
from validation.likelihood import bicep_planck

ELL = np.arange(2, 601)
SINGLE = {name: Bandpass.single(float(name)) for name in ("30", "143", "353")}


def dl(setting, bandpasses=SINGLE, ell=ELL, shifts=None, folder=Path(), **values):
    """D_l of a model, under keys (channel, channel, kind)."""
    channels = list(bandpasses)
    model = ForegroundModel.read(setting, channels, folder, 100)
    keys = list(product(channels, channels, KINDS))
    model_spectra = ForegroundSpectra(model, Receivers(channels, bandpasses), [Spectrum(*key) for key in keys], ell)
    model_spectra.fiducial()  # which names the component of any fault
    return dict(zip(keys, model_spectra(model.values | values, shifts) * dl_factor(ell), strict=True))


class InstalledBicepKeck(bicep_keck_2018):
    @classmethod
    def is_installed(cls, **options):
        return True


def bicep_keck(folder, maps, **options):
    dataset_params = {"maps_use": maps, "use_min": 1, "use_max": 5}
    file = str(folder / f"{bicep_planck.STEM}_dust.dataset")
    return InstalledBicepKeck({"path": str(folder), "dataset_file": file, "dataset_params": dataset_params, **options})


BICEP_KECK_VALUES = {
    **dict(BBdust=3.3, BBalphadust=-0.42, BBbetadust=1.59, BBTdust=19.6, EEtoBB_dust=2, delta_dust=1),
    **dict(BBsync=0, BBalphasync=-0.6, BBbetasync=-3.1, EEtoBB_sync=3, delta_sync=1, BBdustsynccorr=0),
    **dict(gamma_corr=0, gamma_95=0, gamma_150=0, gamma_220=0),
}


@pytest.mark.parametrize(("form", "their_form"), [("flat", "flat"), ("linear", "lin"), ("quadratic", "quad")])
def test_galactic_spectra_are_those_of_cobaya_s_bicep_keck_class(data, form, their_form):
    folder = data / "bkplanck"
    channels = ["B2K", "P100", "P217", "P353"]
    maps = [f"{channel}_{field}" for channel in channels for field in "EB"]
    reference = bicep_keck(folder, maps, lform_dust_decorr=their_form, lform_sync_decorr=their_form)
    changes = dict(BBsync=0.002, BBdustsynccorr=0.3, BBbetadust=1.4, BBTdust=22, delta_dust=0.95, delta_sync=0.999)
    no_cmb = {kind: np.zeros(601) for kind in ("ee", "bb", "eb")}
    reference.get_theory_map_cls(no_cmb, BICEP_KECK_VALUES | changes)

    bandpasses = {
        channel: load_bandpass(schema.Frequency(file=f"bandpass_{channel}.txt"), folder).thinned()
        for channel in channels
    }
    setting = {
        "dust": {"decorrelation": form, "A_dust_bb": 3.3, "A_dust_ee": 6.6, "beta_dust": 1.4, "T_dust": 22},
        "synchrotron": {"decorrelation": form, "pivot_GHz": 150, "A_sync_bb": 0.002, "A_sync_ee": 0.006},
        "dust_synchrotron": {"rho_dust_sync": 0.3},
    }
    ours = dl(setting, bandpasses, delta_dust=0.95, delta_sync=0.999)
    with_wrong_delta = dl(setting, bandpasses, delta_dust=0.96, delta_sync=0.999)
    for (i, first_map), (j, second_map) in product(enumerate(reference.used_map_order), repeat=2):
        first_channel, first_field = first_map.split("_")
        second_channel, second_field = second_map.split("_")
        if j > i or first_field != second_field:
            continue
        key = (first_channel, second_channel, (first_field + second_field).lower())
        np.testing.assert_allclose(ours[key], reference.map_cls[i, j].CL, rtol=1e-4)
        if i != j:
            assert not np.allclose(with_wrong_delta[key], reference.map_cls[i, j].CL, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("form", "agrees"), [("hamimeche_lewis", True), ("gaussian", False)])
def test_the_likelihood_of_the_bicep_keck_and_planck_band_powers_is_cobaya_s(data, form, agrees):
    folder = data / "bkplanck"
    ell = np.arange(601)
    reference = bicep_keck(folder, [f"{name}_B" for name in bicep_planck.CHANNELS])
    options = {"foreground_model": bicep_planck.DUST, "frequencies": bicep_planck.frequencies(folder)}
    likelihood = hl.SpectrumLikelihood(bicep_planck.estimate(folder), form, **options)
    ours = []
    theirs = []
    for r, dust_amplitude, dust_index in [(0.05, 3.3, 1.59), (0, 5, 1.5), (0.2, 2, 1.7)]:
        cl = 1e-6 * (2 + 60 * r / (1 + (ell / 80) ** 2))
        ours.append(likelihood({"bb": cl}, A_dust_bb=dust_amplitude, beta_dust=dust_index))
        their_values = BICEP_KECK_VALUES | {"BBdust": dust_amplitude, "BBbetadust": dust_index}
        theirs.append(reference.log_likelihood({"bb": cl * dl_factor(ell)}, **their_values))
    assert np.allclose(np.diff(ours), np.diff(theirs), atol=0.03) == agrees


def test_extragalactic_spectra_with_shifted_bandpasses_are_mflike_s():
    shifts = {"93": 1.0, "145": 0.0, "225": -2.5}
    channels = list(shifts)
    frequencies = {channel: float(channel) * np.linspace(0.8, 1.2, 400) for channel in channels}
    response = np.hanning(400) * np.linspace(1, 2, 400)
    ell = np.arange(2, 5000, 7)
    kinds = ["tt", "te", "ee"]

    reference = BandpowerForeground({"experiments": channels, "requested_cls": kinds})
    bands = {f"{channel}_s0": {"nu": ghz, "bandpass": response} for channel, ghz in frequencies.items()}
    reference.must_provide(fg_totals={"ells": ell, "experiments": channels, "bands": bands})
    theirs = reference.get_foreground_model_totals(
        **dict(a_tSZ=4, alpha_tSZ=0.2, a_kSZ=2, a_p=6, beta_p=2.2, a_c=4.5, beta_c=1.9, a_s=3.5, beta_s=-2.7, xi=0.15),
        **dict(T_d=9.7, alpha_p=1, alpha_s=1, a_psee=0.05, a_pste=0, a_gtt=0, a_gte=0, a_gee=0),
        **dict(T_effd=19.6, beta_d=1.5, alpha_dT=0, alpha_dE=0),
        **{f"bandint_shift_{channel}": shift for channel, shift in shifts.items()},
    )
    ours = dl(
        ["radio", "dusty_sources", "cib", "tsz", "ksz", "tsz_cib"],
        {channel: Bandpass.sampled(ghz, response).thinned() for channel, ghz in frequencies.items()},
        ell,
        np.array(list(shifts.values())),
        **dict(A_tsz=4, alpha_tsz=0.2, A_ksz=2, A_dusty=6, beta_dusty=2.2, A_cib=4.5, beta_cib=1.9, xi_tsz_cib=0.15),
        **dict(A_radio=3.5, beta_radio=-2.7, A_radio_pol=0.05),
    )
    for kind, their_spectra in zip(kinds, theirs, strict=True):
        our_spectra = [[ours[first, second, kind] for second in channels] for first in channels]
        np.testing.assert_allclose(our_spectra, their_spectra, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("hdu", ["BANDPASS_F100", "BANDPASS_F353", "BANDPASS_F857", "BANDPASS_030"])
def test_a_thinned_bandpass_sees_what_the_whole_one_does(data, hdu):
    file = "HFI_RIMO_R3.00.fits" if "F" in hdu else "LFI_RIMO_R3.31.fits"
    whole = load_bandpass(schema.Frequency(file=file, hdu=hdu), data / "planck_instrument")
    assert len(whole.thinned().ghz) < min(400, len(whole.ghz))
    for name in ("dust", "synchrotron", "tsz"):
        through_whole = dl(name, {"a": whole})["a", "a", "tt"]
        through_thinned = dl(name, {"a": whole.thinned()})["a", "a", "tt"]
        np.testing.assert_allclose(through_whole, through_thinned, rtol=2e-4)


@given(st.floats(-0.9, 0.9), st.floats(-0.7, 0.7), st.floats(0.6, 1), st.floats(1, 2))
def test_galactic_spectra_are_those_of_a_possible_sky(te, dust_with_synchrotron, delta, beta):
    setting = [{"dust": {"decorrelation": "linear"}}, "synchrotron", "dust_synchrotron"]
    values = dict(rho_dust_te=te, rho_sync_te=te, beta_dust=beta)
    fields = list(product(SINGLE, "teb"))
    for correlation in (dict(rho_dust_sync=dust_with_synchrotron), dict(delta_dust=delta)):
        spectra = dl(setting, ell=np.array([5, 300]), **values, **correlation)
        matrix = np.array([[spectra[a, b, x + y] for b, y in fields] for a, x in fields]).T
        scale = np.sqrt(matrix.diagonal(0, 1, 2))
        assert np.allclose(matrix, matrix.swapaxes(1, 2))
        assert np.linalg.eigvalsh(matrix / scale[:, :, None] / scale[:, None]).min() > -1e-9


def test_a_table_takes_amplitudes_a_pair_or_a_spectral_shape(tmp_path):
    ell = np.arange(2, 200)
    np.savetxt(tmp_path / "t.txt", np.c_[ell, 7 / ell, -1 / ell], header="l TT TE")
    np.savetxt(tmp_path / "sed.txt", [[10, 4], [143, 2], [400, 2]])
    setting = {"co": {"table": "t.txt", "channels": {30: 2, 353: -3}}}
    spectra = dl(setting, ell=ell, folder=tmp_path, A_co=0.5)
    np.testing.assert_allclose([spectra["353", "30", "et"], spectra["30", "30", "tt"]], [3 / ell, 14 / ell])
    assert not spectra["143", "30", "tt"].any()
    spectra = dl({"x": {"table": "t.txt", "pair": "143 x 30"}}, ell=ell, folder=tmp_path)
    assert {key[:2] for key, spectrum in spectra.items() if spectrum.any()} == {("143", "30"), ("30", "143")}
    spectra = dl({"x": {"table": "t.txt", "sed": "sed.txt", "pivot_GHz": 143}}, ell=ell, folder=tmp_path)
    at_143, at_353 = cmb_over_rayleigh_jeans(np.array([143, 353]))
    np.testing.assert_allclose(spectra["143", "353", "tt"], 7 / ell * at_143 / at_353)


def test_a_spectral_shape_is_read_by_its_header(tmp_path):
    def spectrum(sed):
        setting = {"x": {"table": {"tt": np.ones(200)}, "sed": sed, "pivot_GHz": 143}}
        return dl(setting, ell=np.arange(2, 9), folder=tmp_path)["30", "353", "tt"]

    (tmp_path / "sed.csv").write_text("T_RJ,nu [THz]\n4,0.01\n2,0.143\n1,0.4\n")
    np.testing.assert_allclose(spectrum("sed.csv"), spectrum([[10, 4], [143, 2], [400, 1]]))
    (tmp_path / "sed.csv").write_text("nu,dust,ame\n10,4,1\n143,2,5\n400,1,2\n")
    with pytest.raises(hl.InputError, match="Keep the frequency and one temperature"):
        spectrum("sed.csv")


def test_a_class_is_given_itself_or_by_its_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Line:\n"
        "    parameters = {'A_line': {'value': 2, 'min': 0, 'max': 9}, 'slope': -1}\n"
        "    def sed(self, ghz, values): return ghz / 30\n"
        "    def dl(self, ell, values): return {'eb': values['A_line'] * ell ** values['slope']}\n"
    )
    setting = {"line": {"class": "mine.py:Line", "A_line": 3}}
    np.testing.assert_allclose(dl(setting, folder=tmp_path)["30", "143", "be"], 3 * 143 / 30 / ELL)
    model = ForegroundModel.read(setting, list(SINGLE), tmp_path, 100)
    assert [name for name, parameter in model.parameters.items() if not parameter.fixed] == ["A_line"]
    assert dl({"line": {"class": model.components["line"].instance}})["30", "30", "eb"][0] == pytest.approx(1)


def test_the_stored_settings_give_the_same_model_without_its_files(tmp_path):
    np.savetxt(tmp_path / "t.txt", np.c_[ELL, np.sqrt(ELL)])
    setting = [
        *(name for name in BUILT_IN if name not in ("ksz", "dust")),
        {"dust": {"BETA_dust": {"mean": 1.5, "sigma": 0.02}, "decorrelation": "flat", "A_dust_tt": {"max": 3e4}}},
        {"ksz": {"template": "t.txt", "pivot_ell": 100}, "co": {"table": "t.txt", "channels": {143: 1}}},
    ]
    model = ForegroundModel.read(setting, list(SINGLE), tmp_path, 100)
    stored = json.loads(json.dumps(model.settings, allow_nan=False))
    assert ForegroundModel.read(stored, list(SINGLE), Path(), 100).parameters == model.parameters
    np.testing.assert_allclose(list(dl(stored).values()), list(dl(setting, folder=tmp_path).values()))
    from_stored = ForegroundModel.read(["ksz", "dust"], list(SINGLE), Path(), 100, stored)
    assert from_stored.settings == {name: stored[name] for name in ("ksz", "dust")}


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (["dusst"], "Did you mean 'dust'"),
        (["dust", "DUST"], "comes twice"),
        ({"dust": 3}, "has no keys"),
        ({"dust": {"A_dust": 3}}, "unknown key 'A_dust'"),
        ({"dust": {"A_dust_bb": -1}}, "A_dust_bb: its value is -1, and its prior runs from 0"),
        ({"dust": {"A_dust_bb": "x"}}, "value is 'x'. Give a number"),
        ({"dust": {"A_dust_bb": {"mean": 3}}}, "a mean but no sigma"),
        ({"dust": {"decorrelation": "cubic"}}, "decorrelation is 'cubic'"),
        ({"dust": {"pivot_GHz": 0}}, "Give a positive number"),
        (["tsz", "tsz_cib"], "Add 'cib'"),
        ({"ksz": {"pivot_ell": 20000}}, "no power at pivot_ell"),
        ({"dust": {"table": {"tt": np.ones(200)}}}, "a name that no built-in one has"),
        ({"x": {"table": {"tt": np.ones(200)}}}, "a table needs one of"),
        ({"x": {"table": {"tt": np.ones(20)}, "pair": "30 x 30"}}, "ends at l = 19"),
        ({"x": {"table": {"tt": np.ones(200)}, "channels": {44: 1}}}, "no channel '44'"),
        ({"x": {"table": {"tt": np.ones(200)}, "sed": [[20, 1], [200, 1]], "pivot_GHz": 30}}, "'353' reaches beyond"),
        ({"x": {"class": "no.such.Thing"}}, "cannot be loaded"),
        ({"x": {"class": dict}}, "has no 'parameters'"),
    ],
)
def test_a_fault_is_named(setting, message):
    with pytest.raises(hl.InputError, match=f"foreground_model.*{message}"):
        dl(setting)
