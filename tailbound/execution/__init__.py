"""Where and how work runs: the pool, the clock, cancelling and the random streams."""
