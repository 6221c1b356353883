"""The plan, the two methods and their certificates."""
