"""Adding what block functions return."""

from typing import Any

from xpanel.data.tile import BadValues
from xpanel.errors import PanelError


def add(left: Any, right: Any) -> Any:
    """Add arrays, numbers or anything with `+`, also inside tuples, lists and dicts.

    None is zero, and a fault replaces whatever it is added to.
    """
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, BadValues):
        return left.merged(right)
    if isinstance(right, BadValues):
        return right
    if isinstance(left, PanelError) or isinstance(right, PanelError):
        return left if isinstance(left, PanelError) else right
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    if isinstance(left, tuple | list):
        parts = [add(a, b) for a, b in zip(left, right, strict=True)]
        return getattr(type(left), "_make", type(left))(parts)
    return left + right
