"""Common correlated effects.

`averaging` holds the options. The `first_pass` sums over `members` by one of the `schemes`, and
`design` makes of those sums the bases that are projected out. `model` ties these to the driver.
`extended` adds each `variant` of the regression, and `regularised` averages.
"""
