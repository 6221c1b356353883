"""The planned, adaptive and sampled methods, and their chains."""
