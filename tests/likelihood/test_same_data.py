"""Likelihoods that hold the same maps in another form."""

import cobaya
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from tests.experiments import small
from tests.likelihood.toy_theories import Even


def get_model(likelihoods):
    return cobaya.get_model({"likelihood": likelihoods, "theory": {"sky": Even}, "params": {"angle": 0, "A_planck": 1}})


def saved_block(estimate, path, **options):
    estimate.save(path)
    return {"class": "hybrid_likelihood.HybridLikelihood", "data_file": str(path), **options}


def test_two_analyses_of_one_map_stop_a_run_and_those_of_two_maps_do_not(tmp_path):
    experiment = small.experiment()
    operators = hl.precompute(experiment.replace(mask={"galactic_cut_deg": 15}, bins=4, qml=False))
    first = saved_block(small.estimate(), tmp_path / "first.h5")
    of_same_map = operators.estimate(hl.simulate(experiment, seed=1), check=False)
    of_other_map = operators.estimate(hl.simulate(experiment, seed=2), check=False)
    get_model({"first": first, "second": saved_block(of_other_map, tmp_path / "other.h5")})
    with pytest.raises(LoggedError, match="holds the same data"):
        get_model({"first": first, "second": saved_block(of_same_map, tmp_path / "same.h5")})


def test_the_maps_of_each_channel_are_told_apart():
    digests = small.estimate("channels").metadata["map_digests"]
    assert {channel: len(splits) for channel, splits in digests.items()} == {"100": 1, "143": 2, "217": 1}
    assert len({fields[0] for splits in digests.values() for fields in splits}) == 4


def test_an_export_stops_a_run_beside_its_estimate_where_their_multipoles_overlap(tmp_path):
    hl.export(small.estimate(), tmp_path / "low.dataset", lmax=12)
    exported = yaml_load_file(str(tmp_path / "low_tables/cobaya.yaml"))["likelihood"]
    get_model(exported | {"ours": saved_block(small.estimate(), tmp_path / "e.h5", lmin=13)})
    with pytest.raises(LoggedError, match=r"same data .* tt at l = 10-12"):
        get_model(exported | {"ours": saved_block(small.estimate(), tmp_path / "e.h5", lmin=10)})


def test_temperature_alone_is_the_same_data_as_in_an_analysis_of_all_fields():
    sky = hl.simulate(small.experiment("TQU"), seed=1)
    every_field = small.operators("TQU").estimate(sky, check=False).metadata["map_digests"]["cmb"][0]
    operators = hl.precompute(small.experiment().replace(nside=8, lmax=14, qml=False))
    temperature = operators.estimate(sky[0], check=False).metadata["map_digests"]["cmb"][0]
    assert temperature == every_field[:1] != every_field[1:]
