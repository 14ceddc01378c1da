"""What each principal-components estimator supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

from xpanel.arrays import Floats
from xpanel.estimators.pc.count import Count, Criterion
from xpanel.estimators.pc.moments import Moments
from xpanel.fitting.linear.regression import Adjustment

Check: TypeAlias = Callable[[Floats], None]  # refuses cross-products that lack a regressor


class Factors(NamedTuple):
    vectors: Floats  # (period, factor), orthonormal
    slopes: Floats  # pooled, before any correction
    adjustment: Adjustment | None
    converged: bool
    details: dict[str, str]


class FactorMethod(ABC):
    name: ClassVar[str]
    title: ClassVar[str]

    @abstractmethod
    def choose(self, moments: Moments, criterion: Criterion) -> Count:
        """The number of factors, if the user leaves it open."""

    @abstractmethod
    def factors(self, moments: Moments, count: int, known: Floats, check: Check) -> Factors:
        """`known` (column, period) is the basis of the unit effects, if the model has them."""

    @property
    def advice_if_dynamic(self) -> str:
        return "See ife with correction='moon-weidner', and ccepbc."
