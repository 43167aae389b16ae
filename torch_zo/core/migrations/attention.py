"""Format 5 lets guided steps tune attention's queries."""

from .plain import Plain


def from_format_4(old: Plain) -> Plain:
    """Give a guide its attentions. It has none, so a run goes on with the layers that it had."""
    guided = old.get("guided")
    if not isinstance(guided, dict) or "guide" not in guided:
        return old
    return old | {"guided": guided | {"guide": guided["guide"] | {"attentions": {}}}}
