"""The figures of a given decision, with their standard errors."""
