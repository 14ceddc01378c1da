"""Standard errors from the units' influences, or from fitting again."""
