"""How many samples the method keeps and fits."""

# Chosen: a fit takes twice as many samples as a quadratic has unknowns, and at least 8 for each
# element. To limit its cost, it takes at most 100, or 4 for each element if that is more.
_PER_ELEMENT, _MOST_FITTED = 8, 100
# Chosen: the method keeps this many times as many samples as a fit takes.
KEPT = 3


def fitted_count(size: int) -> int:
    """The samples in one fit, for so many elements."""
    wanted = max((size + 1) * (size + 2), _PER_ELEMENT * size)
    return min(wanted, max(_MOST_FITTED, _PER_ELEMENT * size // 2))
