"""Names the extra to install when an optional package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata


@contextmanager
def needed(extra: str) -> Iterator[None]:
    """Wraps imports of packages that come with this extra of pyproject.toml."""
    try:
        yield
    except ModuleNotFoundError as error:
        missing = (error.name or "A package").partition(".")[0]
        # Unless it is installed, pip would look for this package's name on an index.
        source = "torch_zo" if any(metadata.distributions(name="torch_zo")) else "."
        raise ModuleNotFoundError(
            f'{missing} is missing. Install the {extra} extra: pip install "{source}[{extra}]"',
            name=error.name,
        ) from error
