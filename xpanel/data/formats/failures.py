"""Saying which file a reader failed on."""

from collections.abc import Iterator
from contextlib import contextmanager

from xpanel.errors import DataError, PanelError


@contextmanager
def reading(file: object) -> Iterator[None]:
    try:
        yield
    except (PanelError, MemoryError, Warning):
        raise
    except Exception as error:  # on a damaged file, the readers raise errors of every kind
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        raise DataError(
            f"Cannot read {file}: {cause}. Check that it is whole and may be read, or export it "
            "again."
        ) from error


def require_rows(file: object, declared: int, found: int) -> None:
    if found != declared:
        raise DataError(f"{file} should have {declared:,} rows, but has {found:,}. Copy it again.")
