"""Second stages: from a `recourse` block to a linear program, and its solution in each scenario."""
