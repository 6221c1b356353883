"""The L-shaped method, with several cuts a pass and a trust region, for second stages."""
