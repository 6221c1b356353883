"""Ray: starting or joining a cluster, the actor and the pool."""
