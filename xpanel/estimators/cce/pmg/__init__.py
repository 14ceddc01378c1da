"""The pooled mean group (Pesaran, Shin and Smith 1999), on CCE's projection.

`likelihood` evaluates one long run on all units and steps from it. `model` reads the formula,
searches from two starts and describes the fit.
"""
