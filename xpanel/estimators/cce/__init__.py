"""Common correlated effects: pooled, bias-corrected and mean group.

`model` says which averages to take, `averages` takes them in a first pass, and `design` projects
each unit off them. `pooled`, `bias_corrected` and `mean_group` turn the projected units into an
estimate, and `fit` runs it all.
"""
