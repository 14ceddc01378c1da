"""Table 5 of De Vos and Everaert (2021): `python examples/temperature_and_growth.py FILE [DRAWS]`.

FILE is a balanced subsample of Dell, Jones and Olken's (2012) data, from the year before the first
that is fitted, with the columns country, year, growth, temp, poor (0 or 1) and region.
"""

import sys

import xpanel as xp

ds = xp.read_table(sys.argv[1], unit="country", time="year")
ds = ds.assign(temp_rich=ds.temp * (1 - ds.poor), temp_poor=ds.temp * ds.poor)

formula = "growth ~ lag(growth) + temp_rich + lag(temp_rich) + temp_poor + lag(temp_poor)"
bootstrap = xp.Bootstrap(draws=int(sys.argv[2]) if len(sys.argv) > 2 else 999)
fits = {
    "FE": ds.panel.fe(formula, time_by=["region", "poor"]),
    "CCEP": ds.panel.ccep(formula, vcov=bootstrap),
    "CCEPbc": ds.panel.ccepbc(formula, vcov=bootstrap),
}
print(xp.compare(fits))
for name, fit in fits.items():
    print(f"\nCumulative effects, {name}\n{fit.long_run()[['estimate', 'std_error']].round(3)}")
