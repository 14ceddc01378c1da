"""A cointegrating regression with a common factor, in the design of Bai and Kao (2006)."""

import xpanel as xp

ds = xp.simulate.bai_kao(100, 40, seed=1).compute()

print(ds.panel.cips("x"), end="\n\n")  # CUP-FM needs regressors with a unit root
print(ds.panel.cips("diff(x)"), end="\n\n")  # but no second one

fits = {
    "OLS": ds.panel.fe("y ~ x", effects="unit"),
    "Two-step FM": ds.panel.cupfm("y ~ x", n_factors=1, two_step=True),
    "CUP-FM": ds.panel.cupfm("y ~ x", n_factors=1),
}
print(xp.compare(fits, digits=4, stars=[]), end="\n\n")
print(fits["CUP-FM"].wald("x = 2"))  # the true value
