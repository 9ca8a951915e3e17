"""What --chain takes from a Cobaya input."""

import pytest
from cobaya.yaml import yaml_load_file

import hybrid_likelihood as hl
from hybrid_likelihood.cli.chain_file import read_chain_options
from hybrid_likelihood.cli.cobaya_yaml import read_cobaya_input
from tests.oracles.closed_form import Channels

BLOCK = "likelihood:\n  hybrid_likelihood.HybridLikelihood: {lmax: 20, point_sources: A_ps}\n"
CODE = "!!python/object/apply:os.mkdir [marker]"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """A function that reads the options of a Cobaya input's text. No tag in that text may be run."""
    monkeypatch.chdir(tmp_path)

    def read_options(text):
        (tmp_path / "chain.yaml").write_text(text)
        return read_chain_options(tmp_path / "chain.yaml", Channels().expected)

    yield read_options
    assert not (tmp_path / "marker").exists()


def test_defaults_and_variables_are_read_as_cobaya_reads_them(tmp_path, monkeypatch):
    monkeypatch.setenv("TABLES", "/tables")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/first.yaml").write_text("a: {prior: {min: 0, max: 1e2}, latex: a}\nb: !defaults third\nc: 2\n")
    (tmp_path / "parts/third.yaml").write_text("prior: &wide {min: -.inf, max: 5}\nref: *wide\n")
    (tmp_path / "second.yml").write_text("a: {prior: {max: 7}}\nc:\n")
    path = tmp_path / "chain.yaml"
    path.write_text("output: ${YAML_ROOT}_1\nparams: !defaults [parts/first, second.yml]\nfile: ${TABLES}/t.txt\n")
    assert read_cobaya_input(path) == yaml_load_file(str(path))


def test_tags_in_other_parts_are_passed_over(read, tmp_path):
    (tmp_path / "priors.yaml").write_text(f"A_ps: {{prior: {{min: -1, max: 9}}, latex: {CODE}}}\nx: {CODE}\n")
    text = BLOCK + f"  other: {{external: !!python/name:absent.Class }}\nparams: !defaults priors\nnote: {CODE}\n"
    assert read(text) == ({"lmax": 20, "point_sources": "A_ps"}, {"A_ps": {"min": -1, "max": 9}})


@pytest.mark.parametrize(
    ("setting", "prior"),
    [
        ("3", {"value": 3, "fixed": True, "min": None, "max": None}),
        ("{prior: [100, 200]}", {"min": 100, "max": 200, "value": 150}),
        ("{prior: {dist: norm, loc: 4, scale: 2}}", {"mean": 4, "sigma": 2}),
        ("{latex: A}", {}),
    ],
)
def test_each_form_of_a_prior_is_converted(read, setting, prior):
    _, priors = read(BLOCK + f"params: {{A_ps: {setting}}}")
    assert priors == {"A_ps": prior}


def nested_aliases(form):
    """YAML in which each of 11 levels repeats the one below 9 times, in a list or a merge."""
    lines = [f"a{k}: &a{k} " + form.format(", ".join([f"*a{k - 1}"] * 9)) for k in range(1, 12)]
    return "\n".join(["a0: &a0 {x: 1}", *lines, ""])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BLOCK.replace("20", CODE), "lmax has the tag '!!python/object/apply:os.mkdir'"),
        (BLOCK + f"params: {{A_ps: {CODE}}}", "A_ps: it has the tag"),
        (BLOCK + f"params: {CODE}", "params has the tag"),
        (BLOCK + "params: !defaults chain", "includes itself"),
        (BLOCK + "params: !defaults absent", "absent is not a file"),
        (BLOCK + "params: [", "cannot be read as a Cobaya input"),
        (BLOCK + nested_aliases("[{}]"), "aliases"),
        (BLOCK + nested_aliases("{{<<: [{}]}}"), "aliases"),
    ],
)
def test_what_is_not_plain_yaml_is_refused(read, text, message):
    with pytest.raises(hl.InputError, match=message):
        read(text)
