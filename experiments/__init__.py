"""The papers' experiments. Run each from the checkout, as `python -m experiments.<name>`."""

import benchmarks  # noqa: F401 (puts the examples on the path)
