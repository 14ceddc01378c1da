"""A cointegrating regression with factors (Bai and Kao 2006).

`series` makes y, x and the changes in x, and `sums` reads them once. Every long-run covariance in
`covariances` is a quadratic form in those sums, so `steps` can repeat the `corrections` without
the data. A second pass takes each unit's influence, and the scores of the `exact` correction,
by which `doubts` judges the others. `model` puts them before the driver.
"""
