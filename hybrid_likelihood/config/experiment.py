"""An experiment: what was observed, and what is to be measured from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import InputError, under
from ..io.maps.map_file import is_simulation
from ..io.text import PathLike, read_yaml
from ..model.analysis import Analysis
from ..model.sky_values import as_sky
from ..remarks import Remarks, collect_remarks
from . import schema
from .assembly import Inputs, read_inputs
from .grids.sky_grid import Entries, MapEntry
from .maps.independence import refuse_repeated_values
from .maps.plausibility import check_level, check_masking
from .maps.sky_maps import read_sky, require_instrument, standing_in
from .sections import as_json, parse
from .values import as_list


def _with_files(entry: MapEntry, files: list[Path]) -> MapEntry:
    """The entry that reads these files. Any but our own simulations need the beam and the noise to be stated."""
    stand_in = standing_in(entry, files)
    if not is_simulation(files[0].expanduser()):
        require_instrument(stand_in.spec)
    return stand_in


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """Masks, beams, noise, a fiducial and the estimator's settings. Make one with `from_yaml` or `from_dict`."""

    _keys: dict[str, Any]  # the settings as the user gave them
    _checked: schema.Settings
    _inputs: Inputs
    _remarks: Remarks

    @classmethod
    def from_yaml(cls, path: PathLike) -> "Experiment":
        """Read an experiment file, and every file that it names but the maps of the sky.

        Parameters
        ----------
        path : str or Path
            A YAML file. Paths in it are relative to its folder.
        """
        settings = read_yaml(path)
        with under(Path(path)):
            return cls.from_dict(settings, folder=Path(path).expanduser().parent)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any], *, folder: PathLike = ".") -> "Experiment":
        """Make an experiment from Python values.

        Parameters
        ----------
        settings : dict
            The keys of an experiment file. An array may stand in the place of any file.
        folder : str or Path
            What the paths in the settings are relative to.
        """
        return cls._read(settings, folder, is_quick=False)

    @classmethod
    def _read(cls, settings: Mapping[str, Any], folder: PathLike, *, is_quick: bool) -> "Experiment":
        """A quick experiment has only a rough level for `noise: auto`, and is not for a precompute."""
        checked = parse(settings, schema.Settings)
        with collect_remarks() as remarks:
            inputs = read_inputs(checked, Path(folder).expanduser().absolute(), is_quick=is_quick)
        return cls(dict(settings), checked, inputs, remarks)

    def __repr__(self) -> str:
        survey = self._inputs.stated.survey
        return f"Experiment({survey.contents()}; {len(survey)} map(s); {survey.describe_pixels()}; lmax {self.lmax})"

    @cached_property
    def analysis(self) -> Analysis:
        """What the estimators work from. Its layout is internal, and may change.

        If the settings leave a fiducial to be fitted to the maps, that is done when this is first used.
        """
        return self._inputs.analysis()

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings that were given, in the form of JSON."""
        return dict(as_json(self._checked))

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """A short description of each input that the operators depend on."""
        maps = zip(self._entries, self.analysis.maps, strict=True)
        signal_lmaxes = {f"{key}.signal_lmax": str(observed.signal_lmax) for key, observed in maps}
        return self._inputs.fingerprints | signal_lmaxes

    @property
    def _entries(self) -> Entries:
        return self._inputs.entries

    @property
    def _described(self) -> dict[str, Any]:
        return self._inputs.channel_metadata

    @property
    def fields(self) -> str:
        """The fields that any of the CMB's maps has: "T", "QU" or "TQU"."""
        return self._inputs.stated.fiducial.stokes.name

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, in the order of their first maps."""
        return self._inputs.stated.fiducial.channels

    @property
    def nside(self) -> int:
        """The largest nside of the maps. A CAR map has that of the HEALPix pixels which hold the same multipoles."""
        return self._inputs.stated.survey.max_nside

    @property
    def lmax(self) -> int:
        """The last multipole that is measured."""
        return self._inputs.stated.options.lmax

    @property
    def fiducial(self) -> dict[str, Array]:
        """C_l from l = 0, as far as the maps hold signal. A pair's own is under keys such as "100 x 143 tt"."""
        return {name: values.copy() for name, values in self.analysis.fiducial.theory.items()}

    @property
    def coordinates(self) -> str:
        """The frame in which the maps' a_lm meet, and dipoles are given: "galactic", "ecliptic" or "equatorial"."""
        return self._inputs.frame

    @property
    def folder(self) -> Path:
        """What the settings' paths are relative to."""
        return next(iter(self._entries.values())).grid.folder

    @property
    def forecast_options(self) -> dict[str, Any]:
        """The keys that are given in the `forecast` section."""
        section = self._checked.forecast
        return {} if section is None else {key: value for key, value in section if key in section.model_fields_set}

    def _setting(self, key: str) -> Any:
        return getattr(self._checked, key)

    def replace(self, **keys: Any) -> "Experiment":
        """A new experiment with other values for some top-level keys, as in `experiment.replace(lmax=500)`."""
        kept = {key: value for key, value in self._keys.items() if key.lower() not in keys}
        return self.from_dict(kept | keys, folder=self.folder)

    def read_maps(self, files: Sequence[PathLike | Sequence[PathLike]] | None = None) -> Array | list[Array]:
        """Read the maps of the sky, as `Operators.estimate` takes them.

        Parameters
        ----------
        files : list, optional
            Files that stand in for the settings' own, one for each map, with any low-resolution maps last. A map that
            is spread over several files takes a list.

        Returns
        -------
        array, or list of arrays for several maps
            Each map on its own pixels and in its own coordinates: (npix,) for one row, and else (nrows, npix). A CAR
            map has (ny, nx) in the place of npix. The CMB is in uK. Bad pixels under the mask are zero.
        """
        if files is not None and (isinstance(files, str | Path) or len(files) != len(self._entries)):
            raise InputError(f"files is {files!r}. Give a list of {len(self._entries)}, one for each map.")
        maps = self.analysis.maps
        values_by_key = {}
        for number, (key, entry) in enumerate(self._entries.items()):
            observed = maps[number]
            with under(key):
                if files is not None:
                    entry = _with_files(entry, [Path(file) for file in as_list(files[number])])
                values, origin = read_sky(entry, observed.stokes, observed.masks)
                signal = self.analysis.fiducial.signal_level(observed, observed.signal_lmax)
                check_level(values, origin, observed, signal)
            check_masking(number, values, entry, observed)
            values_by_key[key] = values
        if files is None:  # other files may be simulations of the signal alone, which is the same in every split
            refuse_repeated_values(self._entries, values_by_key)
        return as_sky(list(values_by_key.values()), [observed.grid for observed in maps])
