"""What a variable's folder in a store is called."""

from collections.abc import Collection, Iterable

from xpanel.errors import StoreError
from xpanel.store.claims import GROUP

_UNSAFE = frozenset('/\\<>:"|?*[]%#~')  # in a path, a URL or a glob, on one system or another
_MAX_KEY_BYTES = 200


def array_keys(names: Iterable[object], coords: Collection[object]) -> dict[str, str]:
    """The folder for each variable: its name, with what a file system may refuse written as %2F."""
    keys: dict[str, str] = {}
    taken = {GROUP, "zarr.json"}
    # Coordinates go first, so that `unit` keeps its name beside a variable called `Unit`.
    for name in sorted(names, key=lambda name: name not in coords):
        if not isinstance(name, str) or not name:
            raise StoreError(f"A store cannot hold a variable called {name!r}. Rename it.")
        key = "".join(_escaped(name, index, name in coords) for index in range(len(name)))
        key = key.encode()[:_MAX_KEY_BYTES].decode(errors="ignore")
        if key.casefold() in taken:  # macOS and Windows ignore case
            key += f"~{len(keys)}"
        taken.add(key.casefold())
        keys[name] = key
    return keys


def _escaped(name: str, index: int, is_coord: bool) -> str:
    sign, at_an_end = name[index], index in (0, len(name) - 1)
    is_unsafe = (
        sign in _UNSAFE
        or not sign.isprintable()
        or (sign == " " and (is_coord or at_an_end))  # xarray lists coordinates with spaces between
        or (sign == "." and (at_an_end or ".." in name))
        or (index == 0 and name.startswith("__"))  # reserved by zarr
    )
    return "".join(f"%{byte:02X}" for byte in sign.encode()) if is_unsafe else sign
