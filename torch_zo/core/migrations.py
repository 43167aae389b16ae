"""Brings the shared part of an older checkpoint up to today's format."""

from collections.abc import Callable
from typing import Any

Plain = dict[str, Any]

FORMAT = 1
# MIGRATIONS[n] returns format n + 1 from format n, and leaves its argument as it was.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {}


def migrate(shared: Plain) -> Plain:
    """`shared` in today's format."""
    while (version := shared.get("format")) != FORMAT:
        if not isinstance(version, int) or version not in MIGRATIONS:
            raise ValueError(
                f"The checkpoint has format {version!r}, and this release reads format "
                f"{FORMAT}. Upgrade torch_zo."
            )
        shared = {**MIGRATIONS[version](shared), "format": version + 1}
    return shared
