"""The plan: the theorem's constants, K⋆ and γ⋆, and the bound on a violation."""
