"""The one loop that runs every method, its checkpoints, and results in the user's terms."""
