"""A digest of all that a precompute's results depend on: the analysis, in full precision, and the code."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
import scipy

from ..content import content_key
from ..model.analysis import Analysis
from ..model.field import ObservedMap
from ..processing.filtering import MapStream
from ..version import __version__
from .flattening import flatten


def digest_of(*values: Any) -> str:
    """The SHA-256 of some values of JSON, which writes each float exactly."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


def code_key(package: Path) -> str:
    """A digest of a package's source files, and of the versions of the libraries that do its numerical work."""
    sources = {
        path.relative_to(package).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in sorted(package.rglob("[!.]*.py"))
    }
    return digest_of(sources, __version__, np.__version__, scipy.__version__, ducc0.__version__)


# The files are read as the estimators are imported, so that the key is that of the code which runs.
CODE_KEY = code_key(Path(__file__).parents[1])


def _filter_outputs(observed: ObservedMap) -> tuple[Any, ...]:
    """What a map-maker's filter does to one random map. Two different linear filters give different outputs."""
    filtering = observed.filtering
    assert filtering is not None
    shape = len(observed.stokes), observed.grid.npix
    outputs = [
        apply(np.random.default_rng(0).standard_normal(shape)) for apply in (filtering.apply, filtering.apply_to_noise)
    ]
    examples = filtering.examples
    simulations = examples and (examples.before, examples.after, examples.power)
    return outputs, filtering.transfer_function, simulations


def _by_content(part: Any) -> Any:
    """A part of an analysis, with any function in it replaced by what the function gives."""
    if isinstance(part, MapStream):
        return [content_key(np.array(part[number])) for number in range(len(part))]
    if isinstance(part, ObservedMap) and part.filtering is not None:
        return replace(part, filtering=None), _filter_outputs(part)
    return part


def input_key(analysis: Analysis) -> str:
    """A digest that changes with any number, setting or line of code that the stages of a precompute read.

    It raises `UnknownObjectError` if a part of the analysis cannot be told by its content.
    """
    nodes, arrays = flatten(analysis, stand_in=_by_content)
    return digest_of(CODE_KEY, nodes, [content_key(array) for array in arrays])
