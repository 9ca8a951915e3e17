"""Format 2 had one grid for all the maps, no noise measured from catalogues, and no edges of redshift bins."""

from typing import Any

from ..tree import Tree, listed
from .fingerprints import fingerprints_from_format_2


def _metadata(old: dict[str, Any]) -> dict[str, Any]:
    """The metadata of any kind of file. Estimates and band powers carry their operators' fingerprints."""
    metadata = dict(old)
    if "maps" in old.get("fingerprints", {}):
        metadata["fingerprints"] = fingerprints_from_format_2(old["fingerprints"])
    if "tracers" in old:
        # Format 2 read a file's histogram of redshifts as points at the middles of its bins, and lost the edges.
        doubtful_channels = _channels_with_redshifts_from_files(old.get("settings", {}))
        metadata["tracers"] = {
            channel: {**tracer, "keeps_edges": channel not in doubtful_channels}
            for channel, tracer in old["tracers"].items()
        }
    return metadata


def _channels_with_redshifts_from_files(settings: dict[str, Any]) -> set[str]:
    channels = set()
    for entry in settings.get("maps", []):
        redshifts = entry.get("redshifts") or {}
        source = redshifts.get("file")
        if source and not source.startswith("array ("):
            channels.add(str(entry.get("channel", entry.get("tracer"))))
    return channels


def with_new_metadata(old: Tree) -> Tree:
    """An estimate or band powers, of which only the metadata changed."""
    return {**old, "metadata": _metadata(old["metadata"])}


def operators(old: Tree) -> Tree:
    """Operators in which every filter names its fields, and every tracer says whether it has measured noise."""
    components = [_component(component, old["fields"]) for component in old["components"].values()]
    tracers = {place: {**tracer, "noise": None} for place, tracer in old.get("tracers", {}).items()}
    return {**old, "metadata": _metadata(old["metadata"]), "components": listed(components), "tracers": tracers}


def _component(old: Tree, fields: str) -> Tree:
    """A filter that named no fields had those of the whole analysis."""
    filters = [{"fields": fields, **old_filter} for old_filter in old["filters"].values()]
    return {**old, "filters": listed(filters)}


BY_KIND = {"estimate": with_new_metadata, "band_powers": with_new_metadata, "operators": operators}
