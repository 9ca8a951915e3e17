"""A tracer's redshift distribution, from a table."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...io.fits_file import column_number, listing
from ...io.sources import path_of
from ...io.tables import array_table, read_table
from ...model.tracers import Tracer
from ...remarks import understood
from ..schema.redshifts import Redshifts

_MOST_REDSHIFT = 30.0
_LEAST_POINTS = 5
_CENTRE, _EDGE = r"z|z_?(mid|cent(re|er))|redshift", r"z_?(low?|min|hi(gh)?|max)"


def with_redshifts(tracer: Tracer, spec: Redshifts, folder: Path) -> Tracer:
    if spec.cmb:
        if tracer.kind != "convergence":
            raise InputError(f"cmb is the source of a convergence, and the tracer is {tracer.kind}. Give a table.")
        return replace(tracer, z=(), n=(), lenses_cmb=True)
    if spec.file is None:
        raise InputError("it has no file. Add one.")
    if isinstance(spec.file, str):
        table = read_table(path_of(spec.file, folder), spec.hdu)
    else:
        table = array_table(spec.file.T if len(spec.file) == 2 else spec.file)
    names = [name.lower() for name in table.names]
    centres = [k for k, name in enumerate(names) if re.fullmatch(_CENTRE, name)]
    edges = [k for k, name in enumerate(names) if re.fullmatch(_EDGE, name)]
    places = centres[:1] or edges or [0]
    others = [k for k in range(len(names)) if k not in (*places, *edges)]
    if spec.column is not None:
        others = [column_number(spec.column, table.names, table.name)]
    if len(others) != 1:
        raise InputError(
            f"{table.name} has the columns {listing(table.names)}. Give z and dN / dz, or choose a 'column'."
        )
    z, n = table.values[:, places].mean(axis=1), table.values[:, others[0]]
    z, n = z[order := np.argsort(z)], n[order]
    if len(z) < _LEAST_POINTS or not (np.diff(z) > 0).all() or z[0] < 0 or z[-1] > _MOST_REDSHIFT:
        raise InputError(
            f"{table.name} has {len(z)} redshifts from {z[0]:g} to {z[-1]:g}. Give {_LEAST_POINTS} or more different "
            f"ones from 0 to {_MOST_REDSHIFT:g} in its first column."
        )
    if not (n >= 0).all() or not 0 < n.sum() < np.inf:
        raise InputError(f"{table.name} has dN / dz from {n.min():g} to {n.max():g}. Give finite numbers from 0 up.")
    tracer = replace(tracer, z=tuple(z.tolist()), n=tuple(n.tolist()), lenses_cmb=False)
    understood(
        f"{Path(table.name).name}: column {table.names[others[0]] or others[0]}; mean z = {tracer.mean_redshift:.3g}"
    )
    return tracer
