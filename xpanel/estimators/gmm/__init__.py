"""Linear GMM for short panels: factor proxies, and the difference and system estimators.

`instruments` says which dates of which series are valid, and `layout` pairs them with equations
into moments. `first_pass` counts the sample, and `design` reduces each unit to features in a second
pass. `conditions` are linear in those features and in the parameters, and `solve` estimates from
them. `factor` and `dynamic` write each estimator's conditions, and `estimator` is what they share.
"""
