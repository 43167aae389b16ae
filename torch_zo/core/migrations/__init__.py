"""Brings the shared part of an older checkpoint up to today's format."""

from collections.abc import Callable

from .attention import from_format_4
from .composed import from_format_3
from .early import from_format_1, from_format_2
from .plain import Plain

__all__ = ["FORMAT", "Plain", "migrate"]

FORMAT = 5
# MIGRATIONS[n] returns format n + 1 from format n, and leaves its argument as it was.
MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {
    1: from_format_1,
    2: from_format_2,
    3: from_format_3,
    4: from_format_4,
}


def migrate(shared: Plain) -> Plain:
    """Return `shared` in today's format."""
    while (version := shared.get("format")) != FORMAT:
        if not isinstance(version, int) or version not in MIGRATIONS:
            raise ValueError(
                f"The checkpoint has format {version!r}, and this release reads formats up to "
                f"{FORMAT}. Upgrade torch_zo."
            )
        try:
            shared = {**MIGRATIONS[version](shared), "format": version + 1}
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"The checkpoint is damaged ({error!r}). Use another.") from error
    return shared
