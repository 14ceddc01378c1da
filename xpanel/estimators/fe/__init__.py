"""Fixed effects: `period_effects` solves for those in a first pass, and `fit` runs it all."""
