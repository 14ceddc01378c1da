"""What `fe`, `pc` and `ife` share: least squares within units, net of something common.

They differ from CCE only in what is taken out of each unit, so they run on its `Pooled` and
`MeanGroup`. `census` counts the sample, `design` takes out period effects, and `fit` makes the
last pass, the standard errors and the result.
"""
