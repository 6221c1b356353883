"""A Ray cluster on loopback: it prints its address, and adds a node for each line of input."""

import sys

from ray.cluster_utils import Cluster

NODE = {"num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": 10**8}

cluster = Cluster(
    initialize_head=True,
    head_node_args=NODE | {"num_cpus": 0, "include_dashboard": False},
)
print(cluster.address, flush=True)
for _ in sys.stdin:
    cluster.add_node(num_cpus=1, **NODE)
cluster.shutdown()
