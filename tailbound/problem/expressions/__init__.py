"""Expression graphs: the operations, their rules, and how they are evaluated."""
