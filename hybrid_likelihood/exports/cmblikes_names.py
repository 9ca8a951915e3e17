"""What a CMBlikes data set calls its maps and its spectra.

To CMBlikes, a map is one of T, E and B in one channel, and a spectrum is a pair of maps.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from ..spectra.channels import Spectrum

_COMMON_SKY = ""  # in place of a channel's name


@dataclass(frozen=True)
class SpectrumNames:
    """The names in one data set.

    Attributes
    ----------
    data_spectra
        The names of the selected spectra.
    theory_spectra
        The names of the theory's spectra that the windows act on.
    settings
        The lines of the .dataset that declare the maps.
    difference_autos
        If the data are split into a common sky and differences from it, the auto-spectrum of each channel's map.
    """

    data_spectra: list[str]
    theory_spectra: list[str]
    settings: dict[str, str]
    difference_autos: list[str]


def _letters(kinds: Iterable[str]) -> list[str]:
    """Which of t, e and b occur in some kinds of spectrum."""
    all_letters = "".join(kinds)
    return [letter for letter in "teb" if letter in all_letters]


def names_of_one_sky(spectra: Sequence[Spectrum], theory_kinds: Sequence[str]) -> SpectrumNames:
    """The names for the spectra of a single sky, whose maps are plain T, E and B."""
    kinds = [spectrum.kind for spectrum in spectra]
    return SpectrumNames(
        data_spectra=[kind.upper() for kind in kinds],
        theory_spectra=[kind.upper() for kind in theory_kinds],
        settings={
            "fields_use": " ".join(_letters(kinds)).upper(),
            "fields_required": " ".join(_letters(theory_kinds)).upper(),
        },
        difference_autos=[],
    )


def _suffixes(channels: Sequence[str]) -> dict[str, str]:
    """What follows T, E or B in the names of each channel's maps. Channels are numbered if some name will not do."""
    # An x would be read as the sign that joins the two maps of a spectrum.
    can_use_names = all(re.fullmatch(r"[A-Za-wyz0-9_.-]+", channel) for channel in channels)
    suffixes = {_COMMON_SKY: ""}
    for number, channel in enumerate(channels, start=1):
        suffixes[channel] = f"_{channel}" if can_use_names else f"_{number}"
    return suffixes


def names_of_channels(
    spectra: Sequence[Spectrum], theory_kinds: Sequence[str], common_sky_positions: Collection[int]
) -> SpectrumNames:
    """The names for the spectra of several channels, whose maps are such as T_143.

    Parameters
    ----------
    spectra
        The selected spectra.
    theory_kinds
        The kinds of spectrum, such as "te", that the windows act on.
    common_sky_positions
        The positions in `spectra` whose band powers have been replaced by those of the sky that all channels share.
        That sky has maps of its own: plain T, E and B.
    """
    channels = list(dict.fromkeys(channel for spectrum in spectra for channel in spectrum.pair))
    suffixes = _suffixes(channels)

    # Here a map is a channel and a letter.
    def name_of(*maps: tuple[str, str]) -> str:
        return "x".join(letter.upper() + suffixes[channel] for channel, letter in maps)

    map_pairs = [spectrum.ends for spectrum in spectra]
    for position in common_sky_positions:
        map_pairs[position] = Spectrum(_COMMON_SKY, _COMMON_SKY, spectra[position].kind).ends
    # The theory is the same in every channel, so all the windows act on that of one.
    theory_channel = _COMMON_SKY if common_sky_positions else channels[0]

    possible_maps = [(channel, letter) for channel in suffixes for letter in "teb"]
    data_maps = [key for key in possible_maps if any(key in pair for pair in map_pairs)]
    theory_maps = [(theory_channel, letter) for letter in _letters(theory_kinds)]
    declared_maps = [key for key in possible_maps if key in data_maps or key in theory_maps]
    channel_maps = [(channel, letter) for channel, letter in data_maps if channel != _COMMON_SKY]
    return SpectrumNames(
        data_spectra=[name_of(*pair) for pair in map_pairs],
        theory_spectra=[name_of(*Spectrum(theory_channel, theory_channel, kind).ends) for kind in theory_kinds],
        settings={
            "# channels": " ".join(channels),
            "map_names": " ".join(name_of(key) for key in declared_maps),
            "map_fields": " ".join(letter.upper() for _, letter in declared_maps),
            "maps_use": " ".join(name_of(key) for key in data_maps),
            "maps_required": " ".join(name_of(key) for key in theory_maps),
        },
        difference_autos=[name_of(key, key) for key in channel_maps] if common_sky_positions else [],
    )
