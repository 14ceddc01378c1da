"""Panels on disk, as zarr stores that appear whole and are checked when read."""
