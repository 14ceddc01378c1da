"""Common correlated effects: pooled, bias-corrected and mean group.

`averaging` says which averages to take, `first_pass` takes them, and `design` makes of them what is
projected out of each unit. `model` hands that to the driver, with one of three regressions.
"""
