"""Estimators on principal components: `ife` and `pc`, and what `cupfm` and the tests share.

`series` makes the first pass over a balanced panel, `moments` finds components from its sums, and
`count` says how many. `bai` and `hny` are the two estimators, and `model` serves either.
"""
