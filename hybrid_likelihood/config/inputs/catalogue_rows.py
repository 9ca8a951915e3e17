"""The rows of a catalogue: its columns found, its selection applied, and its values checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.catalogue_file import FitsCatalogue, TextCatalogue, open_catalogue
from ...io.fits_file import column_number, listing
from ...io.sources import path_of
from ...remarks import understood
from ..schema.catalogues import Catalogue

_POSITIONS = {
    **dict.fromkeys(("ra dec", "raj2000 dej2000", "alpha_j2000 delta_j2000", "ra_deg dec_deg"), "equatorial"),
    **dict.fromkeys(("glon glat", "l b"), "galactic"),
    "elon elat": "ecliptic",
}
_SHAPES = ("e1 e2", "e_1 e_2", "g1 g2", "gamma1 gamma2")
_WEIGHTS = ("weight", "w", "weights")
_LARGEST_SHAPE = 10.0  # above it, a value is a flag for a failed measurement


def _usual(names: list[str], choices: tuple[str, ...]) -> list[str]:
    lowered = [name.lower() for name in names]
    return next((words for words in map(str.split, choices) if set(words) <= set(lowered)), [])


@dataclass(frozen=True, eq=False)
class CatalogueRows:
    """A catalogue with its columns found."""

    file: FitsCatalogue | TextCatalogue
    spec: Catalogue
    columns: dict[str, int]  # lon, lat, and any of weight, e1 and e2
    frame: str

    @classmethod
    def of(cls, spec: Catalogue, folder: Path, has_shapes: bool) -> "CatalogueRows":
        file = open_catalogue(path_of(spec.file, folder), spec.hdu)
        wanted: dict[str, object] = {}
        for keys, choices in {
            ("lon", "lat"): tuple(_POSITIONS),
            **({("e1", "e2"): _SHAPES} if has_shapes else {}),
        }.items():
            given = [getattr(spec, key) for key in keys]
            if not (found := _usual(file.names, choices) if given[0] is None else given):
                named = "ra and dec, or lon and lat" if keys[0] == "lon" else "e1 and e2"
                raise InputError(f"{file.path} has the columns {listing(file.names)}. Say which are {named}.")
            wanted |= zip(keys, found, strict=True)
        if spec.weight is None and (usual := _usual(file.names, _WEIGHTS)):
            wanted["weight"] = usual[0]
        elif spec.weight is not None and str(spec.weight).lower() != "none":
            wanted["weight"] = spec.weight
        columns = {key: column_number(name, file.names, file.path) for key, name in wanted.items()}  # type: ignore[arg-type]
        frame = spec.coordinates or _POSITIONS.get(" ".join(file.names[columns[key]].lower() for key in ("lon", "lat")))
        if frame is None:
            raise InputError(f"{file.path} does not give its coordinates. Add 'coordinates: equatorial' or 'galactic'.")
        return cls(file, spec, columns, frame)

    @property
    def unit(self) -> str | None:
        found = self.file.units[self.columns["lat"]].strip().lower()[:3]
        if found not in ("", "deg", "rad") or (found and self.spec.unit not in (None, found)):
            raise InputError(
                f"{self.file.path} has its positions in '{self.file.units[self.columns['lat']]}'. Give degrees or "
                "radians, and no other 'unit' than the file's."
            )
        return self.spec.unit or found or None

    def _check(self, rows: dict[str, Array], numbers: Array) -> None:
        pole = np.pi / 2 + 1e-6 if self.unit == "rad" else 90
        limits = {"lat": (-pole, pole), "lon": (-4 * pole, 4 * pole), "weight": (0, np.finfo(float).max)}
        for key, values in rows.items():
            low, high = limits.get(key, (-_LARGEST_SHAPE, _LARGEST_SHAPE))
            if (bad := np.flatnonzero(~((values >= low) & (values <= high)))).size:
                value = "no number" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
                raise InputError(
                    f"{self.file.path}, row {numbers[bad[0]]}: {self.file.names[self.columns[key]] or key} is {value}, "
                    f"which cannot be the {key} of an object. Mend the row, or leave it out with 'select'."
                )

    def chunks(self) -> Iterator[dict[str, Array]]:
        """The selected rows, checked: `lon` and `lat` in radians, and any `weight`, `e1` and `e2`."""
        cuts = [column_number(name, self.file.names, self.file.path) for name in self.spec.select]
        done, widest, used = 0, 0.0, 0
        scale = 1 if self.unit == "rad" else np.pi / 180
        for values in self.file.chunks([*self.columns.values(), *cuts]):
            kept = np.ones(len(values[0]), bool)
            for own, (low, high) in zip(values[len(self.columns) :], self.spec.select.values(), strict=True):
                kept &= (own >= low) & (own < high)
            rows = {key: own[kept] for key, own in zip(self.columns, values, strict=False)}
            self._check(rows, done + 1 + np.flatnonzero(kept))
            widest = max(widest, np.abs(rows["lon"]).max(initial=0) / 4, np.abs(rows["lat"]).max(initial=0))
            done += len(kept)
            used += len(rows["lon"])
            yield rows | {"lon": rows["lon"] * scale, "lat": rows["lat"] * scale}
        if self.unit is None and 0 < widest <= np.pi / 2:
            raise InputError(f"{self.file.path} has positions that could be in radians. Add 'unit: rad' or 'deg'.")
        columns = ", ".join(f"{self.file.names[k] or k} as {key}" for key, k in self.columns.items())
        understood(f"{self.file.path.name}: {used} rows; column {columns}; {self.frame} coordinates")

    @property
    def name(self) -> str:
        """The catalogue as a message names it."""
        return str(self.file.path)
