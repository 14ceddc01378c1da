"""Calls of every released estimator, whose figures are kept in fixtures/figures_v0.1.json.

That file is what `python -m tests.released_calls` printed with xpanel 0.1.0 on the path.
"""

import json

import numpy as np

import xpanel as xp
from tests.gmm_panels import MODEL, short_panel
from tests.panels import DYNAMIC, STATIC, make_panel, quietly

VCOVS = {
    "cluster": "cluster",
    "nonparametric": "nonparametric",
    "exact": xp.Bootstrap(4, seed=3),
    "grouped": xp.Bootstrap(4, seed=3, groups=20),
}
DRAWS = ("exact", "grouped")
POOLED, MEAN_GROUP, CLUSTERED = tuple(VCOVS), ("nonparametric", *DRAWS), ("cluster", *DRAWS)
BOTH = ("balanced", "holes")
MODELS = [
    (BOTH, "ccep", DYNAMIC, {}, POOLED),
    (BOTH, "ccep", DYNAMIC, {"correction": "jackknife"}, POOLED),
    (BOTH, "ccep", DYNAMIC, {"correction": "recursive", "common": ["oil"]}, CLUSTERED),
    (BOTH, "ccep", STATIC, {"average_units": "complete", "trend": True}, CLUSTERED),
    (BOTH, "ccepbc", DYNAMIC, {"extra_averages": ["g"]}, CLUSTERED),
    (BOTH, "ccemg", DYNAMIC, {"average_lags": 2}, MEAN_GROUP),
    (BOTH, "fe", STATIC, {}, POOLED),
    (BOTH, "fe", STATIC, {"effects": "unit"}, CLUSTERED),
    (BOTH, "fe", STATIC, {"time_by": ["region"]}, CLUSTERED),
    (BOTH, "fe", STATIC, {"mean_group": True}, MEAN_GROUP),
    (["balanced"], "ife", STATIC, {"n_factors": 2}, POOLED),
    (["balanced"], "pc", STATIC, {"n_factors": 2}, POOLED),
    (["balanced"], "pc", STATIC, {"n_factors": 2, "mean_group": True}, MEAN_GROUP),
    (["short"], "dynamic_gmm", MODEL, {"max_lags": 2}, CLUSTERED),
    (["short"], "dynamic_gmm", MODEL, {"steps": 1}, CLUSTERED),
    (["short"], "factor_gmm", MODEL, {"proxies": ["x"], "max_lags": 3}, CLUSTERED),
]


def fits():
    panels = {"balanced": make_panel(), "holes": make_panel(missing=0.05)}
    panels = {k: ds.assign(region=("unit", np.arange(40) % 3)) for k, ds in panels.items()}
    panels["short"] = short_panel()
    for names, method, formula, options, vcovs in MODELS:
        for name in names:
            for vcov in vcovs:
                with quietly():
                    fit = getattr(panels[name].panel, method)(formula, vcov=VCOVS[vcov], **options)
                yield f"{method} {options} {name} {vcov}", fit


def figures(fit):
    draws = fit.draws.to_numpy()[0] if fit.vcov == "bootstrap" else []
    return [fit.nobs, fit.n_units, *fit.params, *fit.std_errors, *draws]


if __name__ == "__main__":
    rounded = {name: [float(f"{x:.11g}") for x in figures(fit)] for name, fit in fits()}
    print("{\n" + ",\n".join(f" {json.dumps(k)}: {v}" for k, v in rounded.items()) + "\n}")
