"""Edits the plain dicts of a checkpoint, without changing them in place."""

from typing import Any

Plain = dict[str, Any]


def renamed(record: Plain, names: dict[str, str]) -> Plain:
    """Return a copy in which these keys have their new names."""
    return {names.get(key, key): value for key, value in record.items()}


def without(record: Plain, *keys: str) -> Plain:
    """Return a copy that lacks these keys."""
    return {key: value for key, value in record.items() if key not in keys}
