"""Where the readers of tables find `Location`."""

from xpanel.files.locations import Location

__all__ = ["Location"]
