"""Names the extra to install when an optional package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needed(extra: str) -> Iterator[None]:
    """Wraps imports of packages that come with this extra of pyproject.toml."""
    try:
        yield
    except ModuleNotFoundError as error:
        missing = (error.name or "A package").partition(".")[0]
        raise ModuleNotFoundError(
            f'{missing} is missing. Install the {extra} extra: pip install "torch_zo[{extra}]"',
            name=error.name,
        ) from error
