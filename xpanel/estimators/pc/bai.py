"""Least squares with interactive effects (Bai 2009; Moon and Weidner 2017)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xpanel.arrays import Floats
from xpanel.errors import ModelError, counted, require_choice, require_count
from xpanel.estimators.pc.count import Count, Criterion, choose, require_rank, usual_most
from xpanel.estimators.pc.descent import Minimum, least_squares_with_factors
from xpanel.estimators.pc.method import Check, FactorMethod, Factors
from xpanel.estimators.pc.moments import ROUGH, Moments
from xpanel.fitting.linear.design import Projection
from xpanel.kernels.components import residual_weights
from xpanel.kernels.moments import scaled_inverse

Correction: TypeAlias = Literal["bai", "moon-weidner"] | None
Loadings: TypeAlias = Literal["free", "projected"]

_BANDWIDTH = 4


def searched(n_starts: int) -> str:
    return f"the lowest from {counted(n_starts, 'start')}; not proved"


class Solved(NamedTuple):
    """The uncorrected fit. The slopes are those of least squares on `products`."""

    minimum: Minimum
    eigenvalues: Floats
    vectors: Floats
    on_loadings: Floats  # (series, period, factor): each period's regression on the loadings
    products: Floats  # with both factors and loadings projected out

    @classmethod
    def of(cls, moments: Moments, count: int) -> "Solved":
        minimum = least_squares_with_factors(moments, count)
        values, vectors, _, rest = components = moments.components(minimum.weights, count)
        require_rank(components, moments, minimum.weights, "the residuals")
        on_loadings = moments.with_loadings(residual_weights(minimum.params), vectors) / values
        beyond = on_loadings - vectors @ (vectors.T @ on_loadings)
        products = rest - np.einsum("atf,btf,f->ab", beyond, beyond, values)
        return cls(minimum, values, vectors, on_loadings, products)


@dataclass(frozen=True)
class Iterated(FactorMethod):
    name = "ife"
    title = "Interactive fixed effects"

    correction: Correction = "bai"
    bandwidth: int | None = None
    loadings: Loadings = "free"

    def __post_init__(self) -> None:
        require_choice("correction", self.correction, ("bai", "moon-weidner", None))
        if self.bandwidth is not None:
            require_count("bandwidth", self.bandwidth, 1)
            if self.correction != "moon-weidner":
                raise ModelError("bandwidth is for correction='moon-weidner'. Leave it out.")
        require_choice("loadings", self.loadings, ("free", "projected"))
        if self.is_projected and self.correction == "moon-weidner":
            raise ModelError(
                "correction='moon-weidner' is for regressors that are not strictly exogenous, and "
                "loadings='projected' needs them to be. Leave out one of the two."
            )

    @property
    def is_projected(self) -> bool:
        return self.loadings == "projected"

    @property
    def corrects(self) -> bool:
        return self.correction is not None and not self.is_projected

    def lags(self, n_periods: int) -> int:
        if self.correction != "moon-weidner":
            return 0
        return min(self.bandwidth or _BANDWIDTH, n_periods - 1)

    def correction_in_words(self, n_periods: int) -> str:
        if self.is_projected:
            return "none, as projected loadings need none"
        if self.correction == "moon-weidner":
            return f"Moon and Weidner, bandwidth {self.lags(n_periods)}"
        return "Bai" if self.correction else "none"

    @property
    def advice_if_dynamic(self) -> str:
        if self.correction == "moon-weidner":
            return "The correction removes only part of that bias. See ccepbc."
        return super().advice_if_dynamic

    def choose(self, moments: Moments, criterion: Criterion) -> Count:
        generous = least_squares_with_factors(moments, usual_most(moments), ROUGH)
        return choose(moments, generous.weights, criterion)

    def factors(self, moments: Moments, count: int, known: Floats, check: Check) -> Factors:
        solved = Solved.of(moments, count)
        check(solved.products)
        minimum, n_periods = solved.minimum, len(moments.active)
        details = {
            "Minimum": "proved lowest" if minimum.is_proved else searched(minimum.n_starts),
            "Correction": self.correction_in_words(n_periods),
        }
        adjustment = _OffLoadings(solved, known, self.corrects, self.lags(n_periods))
        converged = minimum.converged and moments.converged
        return Factors(solved.vectors, minimum.params, adjustment, converged, details)


@dataclass(frozen=True)
class _OffLoadings:
    """Takes the loadings out of each series as well. They are estimated too, and standard errors
    that ignore this are too small. Also gives each unit's part in the corrections.
    """

    solved: Solved
    known: Floats
    corrects: bool
    lags: int

    def __call__(self, projection: Projection) -> tuple[Projection, Floats]:
        minimum, eigenvalues, vectors, on_loadings, products = self.solved
        combination = residual_weights(minimum.params)
        own = projection.loadings[:, len(self.known) :]
        loadings = np.tensordot(combination, own, axes=1)
        within = vectors.T @ on_loadings
        beyond = on_loadings - vectors @ within
        part = beyond @ loadings
        net = projection.with_residuals(np.subtract(projection.residuals, part, out=part))
        if not self.corrects:
            return net, np.zeros((len(minimum.params), loadings.shape[-1]))

        errors = np.tensordot(combination, projection.residuals, axes=1)
        squares, leverage = errors**2, loadings / eigenvalues[:, np.newaxis]
        across_units = np.einsum("kfn,fn->kn", own[1:] - within[1:] @ loadings, leverage)
        across_time = (beyond[1:] * vectors).sum(axis=2) @ squares
        bias = across_units * squares.sum(axis=0) + across_time
        if self.lags:
            bias += self._feedback(errors, projection.residuals[1:] + vectors @ own[1:])
        return net, scaled_inverse(products[1:, 1:]) @ bias

    def _feedback(self, errors: Floats, regressors: Floats) -> Floats:
        """From errors to later regressors. The unit effects add to it as any factor does."""
        basis = np.vstack([self.known, self.solved.vectors.T])
        earlier = np.zeros_like(errors)
        for lag in range(1, self.lags + 1):
            weights = (basis[:, :-lag] * basis[:, lag:]).sum(axis=0)
            earlier[lag:] += weights[:, np.newaxis] * errors[:-lag]
        return np.einsum("ktn,tn->kn", regressors, earlier)
