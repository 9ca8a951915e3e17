"""YAML as experiment files are read."""

import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.io.text import read_yaml


def nested_aliases(template):
    """A few lines that stand for 9^11 values: each puts nine aliases of the line above into the template."""
    lines = ["a0: &a0 {x: 1}"]
    for level in range(1, 12):
        aliases = ", ".join([f"*a{level - 1}"] * 9)
        lines.append(f"a{level}: &a{level} {template.format(aliases)}")
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nested_aliases("[{}]"), "its aliases expand"),
        (nested_aliases("{{<<: [{}]}}"), "its aliases expand"),
        ("a: &a [1, *a]", "an alias of itself"),
        ("a: !!float x", "not valid YAML"),
        ("a: !!bool x", "not valid YAML"),
    ],
)
def test_yaml_that_cannot_be_built_is_refused(tmp_path, content, message):
    (tmp_path / "e.yaml").write_text(content)
    with pytest.raises(hl.InputError, match=rf"e\.yaml.*{message}"):
        read_yaml(tmp_path / "e.yaml")


def test_yaml_keeps_names_as_they_were_written(tmp_path):
    content = "a: &a {channel: 090, day: 2024-13-45}\nb: {<<: *a, channel: 0.50}\nc: {070: 010, 100: 0.50}"
    (tmp_path / "e.yaml").write_text(content)
    assert read_yaml(tmp_path / "e.yaml") == {
        "a": {"channel": "090", "day": "2024-13-45"},
        "b": {"channel": "0.50", "day": "2024-13-45"},
        "c": {"070": 10, 100: 0.5},
    }
