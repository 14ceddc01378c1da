"""Fixed effects: `period_effects` solves for those in a first pass, for `model` to take out."""
