"""Running block functions over all units. The only layer that builds Dask graphs.

Dask is imported on first use, so that data in memory and `xpanel --help` do without it.
"""
