"""Real panels that come with the package."""

from importlib.resources import files

import pandas as pd
import xarray as xr

from xpanel.data.frames import from_dataframe

__all__ = ["munnell"]


def munnell() -> xr.Dataset:
    """Output and inputs of the 48 contiguous US states, 1970 to 1986.

    The data are Munnell's (1990), as distributed in Kevin Sheppard's linearmodels 7.1.

    gsp is gross state product; pcap public capital, made up of hwy (highways), water and util
    (other); pc private capital; emp employment; unemp the unemployment rate.
    """
    with (files(__name__) / "munnell.csv").open(encoding="utf-8") as file:
        ds = from_dataframe(pd.read_csv(file), unit="state", time="year")
    return ds.assign_attrs(formula="log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp")
