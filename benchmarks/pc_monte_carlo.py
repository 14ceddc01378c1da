"""Bias and power of the principal-components estimators and the diagnostics.

`python benchmarks/pc_monte_carlo.py [loadings corrections cd count cips slopes]`
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from harness import replicated, run

import xpanel as xp

KSS = xp.simulate.kapetanios_serlenga_shin
Figures = dict[str, float]


def cell(
    title: str,
    simulate: Callable[..., xr.Dataset],
    figures: Callable[..., Figures],
    replications: int = 500,
) -> None:
    """Print the mean of each figure, and the standard deviation unless it is a share."""
    columns = replicated(simulate, figures, replications)
    texts = [
        f"{name} {values.mean():.3f}" + ("" if values.dtype == bool else f" ({values.std():.3f})")
        for name, values in columns.items()
    ]
    print(f"{title}: {', '.join(texts)}", flush=True)


def errors(ds: xr.Dataset, **fits: xp.Result) -> Figures:
    figures = {}
    for name, fit in fits.items():
        error = fit.params.iloc[0] - ds.true_params[0]
        figures |= {name: error, f"{name} size": abs(error) > 1.96 * fit.std_errors.iloc[0]}
    return figures


def rejections(**tests: xp.TestResult) -> Figures:
    return {name: test.pvalue < 0.05 for name, test in tests.items()}


def panel(**arrays: np.ndarray) -> xr.Dataset:
    variables = {name: (("unit", "time"), values) for name, values in arrays.items()}
    return xr.Dataset(variables, attrs={"formula": "y ~ x", "true_params": [1.0]})


def loadings() -> None:
    def figures(ds: xr.Dataset) -> Figures:
        tests = {
            f"{estimator} {vcov}": ds.panel.loadings_test(estimator=estimator, vcov=vcov)
            for estimator in ("pc", "ife")
            for vcov in ("cluster", "nonparametric")
        }
        fits = errors(ds, fe=ds.panel.fe(), pc=ds.panel.pc(), ife=ds.panel.ife())
        return rejections(**tests) | fits

    for experiment, replications in ((1, 500), (2, 500), (3, 100), (4, 100)):
        cell(
            f"Experiment {experiment}",
            partial(KSS, 100, experiment=experiment),
            figures,
            replications,
        )
    cell("Experiment 1, case 2", partial(KSS, 100, slope_sd=0.2, persistence=0.5), figures, 200)


def corrections() -> None:
    def one_step(ds: xr.Dataset) -> Figures:
        pc = partial(ds.panel.pc, n_factors=2)
        return errors(ds, none=pc(correction=None), hny=pc(), mean_group=pc(mean_group=True))

    cell("pc, experiment 1, 50 x 50", partial(KSS, 50), one_step, 300)

    def heteroskedastic(seed: int) -> xr.Dataset:
        """The noise is largest in the units where x's loading goes with y's."""
        rng = np.random.default_rng(seed)
        own, other, factor = (
            rng.normal(size=(50, 1)),
            rng.normal(size=(50, 1)),
            rng.normal(size=100),
        )
        x = other * factor + rng.normal(size=(50, 100))
        noise = np.where(own * other > 0, 1.5, 0.5) * rng.normal(size=x.shape)
        return panel(y=x + own * factor + noise, x=x)

    def iterated(ds: xr.Dataset) -> Figures:
        ife = partial(ds.panel.ife, n_factors=1)
        return errors(ds, none=ife(correction=None), bai=ife())

    cell("ife, heteroskedastic, 50 x 100", heteroskedastic, iterated, 300)

    def dynamic(ds: xr.Dataset) -> Figures:
        ife = partial(ds.panel.ife, n_factors=1)
        return errors(ds, bai=ife(), moon_weidner=ife(correction="moon-weidner"))

    for rho in (0.4, 0.8):
        design = partial(xp.simulate.de_vos_everaert, 500, 30, rho=rho)
        cell(f"ife, dynamic, rho = {rho}, 500 x 30", design, dynamic, 100)


def cd() -> None:
    def design(seed: int, strength: float = 0.0, neighbours: float = 0.0) -> xr.Dataset:
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(2, 100, 50))
        noise += neighbours * (np.roll(noise, 1, axis=0) + np.roll(noise, -1, axis=0))
        noise += strength * rng.normal(0.5, 0.5, (100, 1)) * rng.normal(size=50)
        return panel(y=x + noise, x=x, noise=noise, gappy=np.where(x > -0.84, noise, np.nan))

    def figures(ds: xr.Dataset) -> Figures:
        fe, ccep = ds.panel.fe(), ds.panel.ccep()
        return rejections(
            cd=ds.panel.cd_test("noise"),
            cd_unbalanced=ds.panel.cd_test("gappy"),
            fe_cd=fe.cd_test(method="cd"),
            fe_cdw=fe.cd_test(),
            ccep_cd=ccep.cd_test(method="cd"),
            ccep_cdw=ccep.cd_test(),
            ccep_star=ccep.cd_test(method="cd*", n_factors=1),
        )

    cell("Independent", design, figures)
    cell("One factor", partial(design, strength=1), figures)
    cell("One factor and neighbours", partial(design, strength=1, neighbours=0.2), figures)


def count() -> None:
    def figures(ds: xr.Dataset) -> Figures:
        chosen = ds.panel.n_factors().choices.to_dict()
        return {k: n == 2 for k, n in (chosen | {"ife": ds.panel.ife().factors.shape[1]}).items()}

    for shape in ((20, 20), (50, 50), (1_000, 15)):
        cell(f"Finds both factors, {shape}", partial(KSS, *shape), figures, 200)


def cips() -> None:
    def design(seed: int, n_units: int, root: float, staggered: bool) -> xr.Dataset:
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(n_units, 80)) + rng.uniform(0, 1, (n_units, 1)) * rng.normal(size=80)
        for period in range(1, 80):
            y[:, period] += root * y[:, period - 1]
        late = np.arange(30) < staggered * rng.integers(-10, 10, (n_units, 1))
        return panel(y=np.where(late, np.nan, y[:, 50:]))

    for n_units, staggered in ((20, False), (100, False), (2_000, False), (100, True)):
        for root in (1.0, 0.8):
            cell(
                f"{n_units} x 30, root {root}, {'late entry' if staggered else 'balanced'}",
                partial(design, n_units=n_units, root=root, staggered=staggered),
                lambda ds: rejections(cips=ds.panel.cips(), trend=ds.panel.cips(trend=True)),
            )


def slopes() -> None:
    for shape in ((50, 20), (100, 50), (2_000, 20)):
        for spread in (0.0, 0.2):
            design = partial(KSS, *shape, slope_sd=spread)
            cell(
                f"{shape}, sd {spread}", design, lambda ds: rejections(delta=ds.panel.slope_test())
            )


if __name__ == "__main__":
    run(loadings, corrections, cd, count, cips, slopes)
