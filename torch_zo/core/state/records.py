"""Turns options and state, which are dataclasses, into tensors and plain values, and back.

A field holds a plain value, a tensor, another such dataclass, a dict of those by name, or a
tuple of named tuples.
"""

from dataclasses import Field, field, fields, is_dataclass, replace
from typing import Any, TypeVar, get_args, get_origin

import torch
from torch import Tensor

Record = TypeVar("Record")


def omitted(default: Any = None, **metadata: Any) -> Any:
    """Declare a field that checkpoints leave out while it has its default value."""
    return field(default=default, metadata={"omitted": True, **metadata})


def later(**metadata: Any) -> Any:
    """Declare an omitted field that is None in a new run, and later holds a tensor or record."""
    return omitted(later=True, **metadata)


def draft(record: Record) -> Record:
    """Return a shallow copy, made several times faster than by `copy.copy`."""
    copy = object.__new__(type(record))
    copy.__dict__ = record.__dict__.copy()
    return copy


def to_plain(value: Any) -> Any:
    """Return `value` with dicts for dataclasses and tuples for named tuples.

    Tensors are not copied.
    """
    if is_dataclass(value):
        kept = [each for each in fields(value) if not _left_out(each, value)]
        return {_key(each): to_plain(getattr(value, each.name)) for each in kept}
    if isinstance(value, dict):
        return {key: to_plain(each) for key, each in value.items()}
    return tuple(map(tuple, value)) if _is_table(value) else value


def keys(record: Any) -> set[str]:
    """Return the keys that the plain form of `record` can have."""
    return set(map(_key, fields(record)))


def from_plain(saved: Any, template: Record, name: str = "state") -> Record:
    """Rebuild what `to_plain` gave, typed like `template`.

    Tensors are copied, and laid out like its own.
    """
    return _restored(saved, template, name)


def move(record: Any, device: torch.device) -> None:
    """Bring the tensors of a record that was just restored to `device`."""
    for name, value in vars(record).items():
        if isinstance(value, Tensor):
            vars(record)[name] = value.to(device)
        elif is_dataclass(value):
            move(value, device)
        elif isinstance(value, dict):
            for each in filter(is_dataclass, value.values()):
                move(each, device)


def _restored(saved: Any, template: Any, name: str) -> Any:
    if is_dataclass(template):
        return _restored_record(saved, template, name)
    if isinstance(template, Tensor):
        if not isinstance(saved, Tensor) or saved.shape != template.shape:
            raise _damaged(name, "another shape")
        with torch.inference_mode(False), torch.no_grad():
            return torch.empty_like(template).copy_(saved)
    if _is_table(template):
        if not isinstance(saved, tuple | list) or len(saved) != len(template):
            raise _damaged(name, "another shape")
        return tuple(type(like)(*row) for row, like in zip(saved, template))
    if isinstance(template, dict):
        return {key: _restored(saved[key], like, key) for key, like in template.items()}
    if isinstance(saved, dict):
        raise _damaged(name, "other entries")
    return saved


def _restored_record(saved: Any, template: Any, name: str) -> Any:
    if not isinstance(saved, dict) or saved.keys() - keys(template):
        raise _damaged(name, "other entries")
    values = {}
    for each in fields(template):
        key = _key(each)
        if key in saved:
            like = getattr(template, each.name)
            if like is None and each.metadata.get("later"):
                like = _template(saved[key], each.type, key)
            values[each.name] = _restored(saved[key], like, key)
        elif not _left_out(each, template):
            raise _damaged(name, "other entries")
    return replace(template, **values)


def _template(saved: Any, annotation: Any, name: str) -> Any:
    """Return a template for what a new run lacks, from the saved value itself."""
    if get_origin(annotation) is dict:
        if not isinstance(saved, dict):
            raise _damaged(name, "other entries")
        return {key: _template(each, get_args(annotation)[1], key) for key, each in saved.items()}
    kind: Any = next(filter(is_dataclass, (annotation, *get_args(annotation))), None)
    if kind is None:
        return saved if isinstance(saved, Tensor) else None
    needed = [each for each in fields(kind) if "omitted" not in each.metadata]
    if not isinstance(saved, dict) or any(_key(each) not in saved for each in needed):
        raise _damaged(name, "other entries")
    return kind(**{f.name: _template(saved[_key(f)], f.type, f.name) for f in needed})


def _key(each: Field[Any]) -> str:
    return each.metadata.get("key", each.name)


def _left_out(each: Field[Any], record: Any) -> bool:
    return "omitted" in each.metadata and getattr(record, each.name) == each.default


def _is_table(value: Any) -> bool:
    return type(value) is tuple and bool(value) and hasattr(value[0], "_fields")


def _damaged(name: str, fault: str) -> ValueError:
    return ValueError(f"The checkpoint is damaged: {name!r} has {fault}. Use another.")
