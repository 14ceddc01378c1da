"""`ife` where units have different rows, so that no eigenvectors give the factors.

`newton` minimises over slopes and factors together, from sums over units. `choice` finds how
many factors to take and `search` where to start, on the few units that `pilot` holds in memory;
`minimum` goes on from there. For projected loadings, `patterns` condenses the whole panel to so
few. `linearised` gives the standard errors and `corrections` the bias. `model` joins them.
"""
