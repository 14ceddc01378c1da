"""Linear GMM for short panels: factor proxies, and the difference and system estimators.

`instruments` says which dates of which series are valid, and `layout` pairs them with equations
into moments. `survey` counts the sample in a first pass, and `design` reduces each unit to features
in a second. `conditions` are linear in those features and in the parameters, and `solve` estimates
from them. `factor` and `dynamic` write each estimator's conditions, and `fit` is what they share.
"""
