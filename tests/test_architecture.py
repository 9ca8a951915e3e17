"""The manual's table of equations against the code."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

TEXT = (Path(__file__).parents[1] / "docs/architecture.md").read_text()


def test_every_function_in_the_table_of_equations_exists():
    names = re.findall(r"`(\w+\.\w+)\.([\w.]+)`", TEXT[TEXT.index("## Equations") : TEXT.index("## Our terms")])
    assert len(names) > 20
    for module, path in names:
        assert callable(reduce(getattr, path.split("."), import_module(f"hybrid_likelihood.{module}")))
