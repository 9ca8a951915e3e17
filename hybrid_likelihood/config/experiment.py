"""An experiment: what was observed, and what is to be measured from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import InputError, under
from ..io.maps.map_file import is_simulation
from ..io.text import PathLike, read_yaml
from ..model.analysis import Analysis
from ..model.sky_values import as_sky
from ..remarks import Remarks, collecting
from . import schema
from .assembly import assemble
from .maps.independence import refuse_repeated_values
from .maps.sky_grid import MapEntry, MapSet
from .maps.sky_maps import check_level, check_masking, read_sky, require_instrument, standing_in
from .sections import as_json, parse
from .values import listed


def _with_files(entry: MapEntry, files: list[Path]) -> MapEntry:
    """The entry that reads these files. Any but our own simulations need the beam and the noise to be stated."""
    stand_in = standing_in(entry, files)
    if not is_simulation(files[0].expanduser()):
        require_instrument(stand_in.spec)
    return stand_in


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """Masks, beams, noise, a fiducial and the estimator's settings. Make one with `from_yaml` or `from_dict`."""

    analysis: Analysis  # internal: its layout may change
    settings: dict[str, Any]  # as given, in the form of JSON
    fingerprints: dict[str, str]  # of all that the operators depend on
    _given: dict[str, Any]
    _maps: list[MapSet]
    _remarks: Remarks
    _described: dict[str, Any]  # the bandpasses and the foreground model, for the stored files

    @classmethod
    def from_yaml(cls, path: PathLike) -> "Experiment":
        """Read an experiment file. Paths in it are relative to the file."""
        settings = read_yaml(path)
        with under(Path(path)):
            return cls.from_dict(settings, folder=Path(path).expanduser().parent)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any], *, folder: PathLike = ".") -> "Experiment":
        """The keys of an experiment file, with arrays allowed in place of files. Paths are relative to `folder`."""
        return cls._read(settings, folder, is_quick=False)

    @classmethod
    def _read(cls, settings: Mapping[str, Any], folder: PathLike, *, is_quick: bool) -> "Experiment":
        """A quick one has only a rough level for `noise: auto`, and is not for a precompute."""
        checked = parse(settings, schema.Settings)
        with collecting() as remarks:
            analysis, maps, record, described = assemble(
                checked, Path(folder).expanduser().absolute(), is_quick=is_quick
            )
        return cls(analysis, as_json(checked), dict(record), dict(settings), maps, remarks, described)

    def __repr__(self) -> str:
        survey = self.analysis.survey
        return f"Experiment({survey.contents()}; {len(survey)} map(s); {survey.grid.describe()}; lmax {self.lmax})"

    @property
    def fields(self) -> str:
        return self.analysis.fiducial.stokes.name

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, in the order of their first maps."""
        return self.analysis.fiducial.channels

    @property
    def nside(self) -> int:
        """For CAR maps, that of HEALPix pixels which hold the same multipoles."""
        return self.analysis.survey.nside

    @property
    def lmax(self) -> int:
        return self.analysis.options.lmax

    @property
    def fiducial(self) -> dict[str, Array]:
        """C_l from l = 0, as far as the maps hold signal. A pair's own is under keys such as "100 x 143 tt"."""
        return {name: values.copy() for name, values in self.analysis.fiducial.theory.items()}

    @property
    def coordinates(self) -> str:
        """ "galactic", "ecliptic" or "equatorial"."""
        return self._maps[0].grid.frame

    @property
    def folder(self) -> Path:
        """What the settings' paths are relative to."""
        return self._maps[0].grid.folder

    @property
    def forecast_options(self) -> dict[str, Any]:
        """The `forecast` section."""
        section = self._setting("forecast")
        return {} if section is None else {key: value for key, value in section if key in section.model_fields_set}

    def _setting(self, key: str) -> Any:
        return getattr(parse(self._given, schema.Settings), key)

    def replace(self, **keys: Any) -> "Experiment":
        """The experiment with other values for some top-level keys."""
        kept = {key: value for key, value in self._given.items() if key.lower() not in keys}
        return self.from_dict(kept | keys, folder=self.folder)

    def read_maps(self, files: Sequence[PathLike | Sequence[PathLike]] | None = None) -> Array | list[Array]:
        """The sky as `Operators.estimate` takes it, with the CMB in uK. Bad pixels under the mask are zero.

        `files` stand in for the settings' own, one for each map, with any low-resolution maps last. A map that
        is spread over several files takes a list.
        """
        places = [place for maps in self._maps for place in maps.entries.items()]
        if files is not None and (isinstance(files, str | Path) or len(files) != len(places)):
            raise InputError(f"files is {files!r}. Give a list of {len(places)}, one for each map.")
        values_by_key = {}
        for number, (observed, (key, entry)) in enumerate(zip(self.analysis.maps, places, strict=True)):
            with under(key):
                if files is not None:
                    entry = _with_files(entry, [Path(file) for file in listed(files[number])])
                values, origin = read_sky(entry, observed.stokes, observed.masks)
                signal = self.analysis.fiducial.signal_level(observed, observed.signal_lmax)
                check_level(values, origin, observed, signal)
            check_masking(number, values, entry, observed)
            values_by_key[key] = values
        if files is None:  # other skies may be simulations of the signal alone, which is the same in every split
            refuse_repeated_values(dict(places), values_by_key)
        return as_sky(list(values_by_key.values()), self.analysis.survey.grid)
