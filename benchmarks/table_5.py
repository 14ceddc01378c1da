"""Bootstrap errors for De Vos and Everaert's Table 5: `python benchmarks/table_5.py FILE...`.

Each file is one subsample of Dell, Jones and Olken's (2012) data, with the columns country, year,
growth, temp_rich and temp_poor.
"""

import sys

import pandas as pd

import xpanel as xp

FORMULA = "growth ~ lag(growth) + temp_rich + lag(temp_rich) + temp_poor + lag(temp_poor)"

for file in sys.argv[1:]:
    ds = xp.read_table(file, unit="country", time="year")
    errors = {}
    for estimator in (ds.panel.ccep, ds.panel.ccepbc):
        fit = estimator(FORMULA, vcov="bootstrap")
        cumulative = fit.long_run()["std_error"].add_prefix("cumulative ")
        errors[fit.method] = pd.concat([fit.std_errors, cumulative])
    print(file, pd.DataFrame(errors).round(3), sep="\n")
