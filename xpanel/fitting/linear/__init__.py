"""Least squares after a projection, on which CCE, fixed effects and principal components run.

A `Design` says what is projected out of each unit. A `Regression`, pooled or mean group, turns the
projected units into slopes, and `identification` refuses what they cannot estimate.
"""
