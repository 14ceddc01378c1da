"""A register and the papers' Monte Carlo designs, as seeded lazy Datasets of any size.

A unit's values depend on the seed and its position alone: not on chunks, scheduler or `n_units`.
`ds.attrs` holds the `formula` and the `true_params` of its terms.
"""

from xpanel.simulate.cce import de_vos_everaert, zhou_zhang
from xpanel.simulate.gmm import juodis_sarafidis
from xpanel.simulate.pc import bai_kao, kapetanios_serlenga_shin
from xpanel.simulate.registers import register
from xpanel.simulate.study import monte_carlo

__all__ = [
    "bai_kao",
    "de_vos_everaert",
    "juodis_sarafidis",
    "kapetanios_serlenga_shin",
    "monte_carlo",
    "register",
    "zhou_zhang",
]
