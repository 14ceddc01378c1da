"""Table 1 of Juodis and Sarafidis (2022): `python examples/water_demand.py FILE`.

FILE holds their Sydney households (Abrams et al. 2012), with the columns id, year, lcons, price,
rain, temp and smi, the soil moisture index that stands in for the factor.
"""

import sys
from functools import partial

import xpanel as xp

ds = xp.read_table(sys.argv[1], unit="id", time="year")
fit = partial(
    ds.panel.factor_gmm,
    "lcons ~ lag(lcons) + price + rain + temp",
    endogenous=["price"],
    predetermined=["rain", "temp"],
    proxies=["smi"],
)
as_printed = {"first_step": "identity", "proxy_error": False, "windmeijer": False}
weights = ["1", "first(lcons)", "first(lcons)**2"]
fits = {
    "One proxy": fit(**as_printed),
    "Regularised": fit(weights=weights, select="regularize", **as_printed),
    "Default settings": fit(),
}
print(xp.compare(fits))
print(f"\nLong-run effects, regularised\n{fits['Regularised'].long_run().round(3)}")
