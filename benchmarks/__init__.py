"""Measurements behind docs/. Run each from the checkout, as `python -m benchmarks.<name>`."""

import sys
from pathlib import Path

# Several benchmarks measure the examples' own models and losses.
sys.path.append(str(Path(__file__).parent.parent / "examples"))
