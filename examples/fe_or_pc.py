"""Fixed effects or principal components? The test of Kapetanios, Serlenga and Shin decides."""

import xpanel as xp

for experiment, loadings in ((1, "uncorrelated"), (3, "correlated")):
    ds = xp.simulate.kapetanios_serlenga_shin(200, 50, experiment=experiment).compute()
    print(f"The loadings of x and y are {loadings}, and the true slope is 1.\n")
    print(ds.panel.loadings_test("y ~ x").outcome)
    fits = {"FE": ds.panel.fe("y ~ x"), "PC": ds.panel.pc("y ~ x")}
    fits["Pretest"] = ds.panel.pretest("y ~ x")
    print(xp.compare(fits, stars=[]), end="\n\n")
