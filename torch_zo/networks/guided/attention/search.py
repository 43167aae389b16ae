"""Finds the attentions whose outputs have errors, and the layers that feed them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from ...kinds import Layer, Linear
from ...picking import family
from ..alignment import POOLED
from ..outline import Entry
from ..recognition import has_matrix
from ..state import Attention, Jacobian, Source
from .roles import Finder


def attentions(
    earlier: list[Entry],
    jacobians: Mapping[str, Jacobian],
    finder_for: Callable[[Layer], Finder],
    with_context: bool,
) -> dict[str, Attention] | None:
    """Find the tunable queries before each layer that writes to the stream.

    `with_context` asks for their keys and values too. One block of each family is probed, and the
    others are taken to have its form. Returns None if layers were probed, and none gives queries.
    """
    entries = {entry.layer.name: entry for entry in earlier}
    found, forms = {}, dict[tuple[str, int], tuple[Entry, Attention] | None]()
    for name, jacobian in jacobians.items():
        entry = entries[name]
        if not may_end_attention(entry) or jacobian.alignment == "mean":
            continue
        near = _just_before(entry, earlier, jacobians)
        if not any(each.layer.width >= entry.layer.fan_in for each in near):
            continue
        if (kind := family(entry.layer)) not in forms:
            forms[kind] = finder_for(entry.layer).form(
                near, with_context and jacobian.alignment in POOLED
            )
        if (form := forms[kind]) and (own := _in_place_of(form[0].layer, near)):
            keys, values = (_moved(each, entries, near) for each in (form[1].keys, form[1].values))
            found[own.layer.name] = replace(
                form[1], output=name, feeder=own.feeder, keys=values and keys, values=values
            )
    return found if found or not forms else None


def may_end_attention(entry: Entry) -> bool:
    """True for a linear layer with a known matrix that is no adapter, and ends no block."""
    return entry.block is None and entry.feeder is None and has_matrix(entry.layer)


def is_dense(layer: Layer) -> bool:
    """True for a linear layer whose weights are plain floats."""
    return isinstance(layer, Linear) and layer.matrix() is not None


def _just_before(
    output: Entry, earlier: list[Entry], jacobians: Mapping[str, Jacobian]
) -> list[Entry]:
    """Return the tunable layers since the stream's last write before `output`, in their order.

    A layer that feeds another is left out, and is named as its feeder only if it is tunable too.
    """
    found, alignment = [], jacobians[output.layer.name].alignment
    for each in earlier[earlier.index(output) + 1 :]:
        if isinstance(each.layer, Linear) and (each.block or each.layer.name in jacobians):
            break
        if family(each.layer) == family(output.layer):
            break  # It writes to the stream too, though the search did not get that far.
        if alignment in each.alignments and each.layer.params and is_dense(each.layer):
            found.append(each)
    tunable = {each.layer.name for each in earlier if each.layer.params}
    feeders = {each.feeder for each in found}
    return [
        each if each.feeder in tunable else each._replace(feeder=None)
        for each in reversed(found)
        if each.layer.name not in feeders
    ]


def _in_place_of(layer: Layer, near: list[Entry]) -> Entry | None:
    return next((each for each in near if family(each.layer) == family(layer)), None)


def _moved(source: Source | None, entries: Mapping[str, Entry], near: list[Entry]) -> Source | None:
    """Return the source that has the same place in another block."""
    if source is None or (own := _in_place_of(entries[source.layer].layer, near)) is None:
        return None
    return replace(source, layer=own.layer.name, feeder=own.feeder)
