"""Arithmetic on one tile. Arrays have units on their last axis."""
