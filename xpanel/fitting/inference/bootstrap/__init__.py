"""The unit bootstrap, for any estimator that can say how it refits from weighted sums."""
