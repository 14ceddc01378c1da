"""The estimators: block functions and small solves. None of them touches Dask."""
