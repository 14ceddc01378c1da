"""From a formula to terms, and from terms to the numbers of a tile."""
