"""Jobs: queue, store, datasets, checkpoints and recovery."""
