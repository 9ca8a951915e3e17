"""Format 2 had no noise measured from catalogues, and kept no histogram's edges among its redshifts."""

from typing import Any

from ..tree import Tree, listed


def _metadata(old: dict[str, Any]) -> dict[str, Any]:
    """The metadata of any kind of file. Format 2 stored a histogram of redshifts as the middles of its bins."""
    if "tracers" not in old:
        return old
    tracers = {channel: {**tracer, "keeps_edges": False} for channel, tracer in old["tracers"].items()}
    return {**old, "tracers": tracers}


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
