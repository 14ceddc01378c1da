"""How often each estimator's 5% test rejects the truth: the table of docs/sizes.md."""
