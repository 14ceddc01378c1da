"""Instrumental variables with defactored instruments (Norkute, Sarafidis, Yamagata and Cui 2021).

`series` reads the units, `stages` has the algebra, and `model` is what the driver sees.
"""
