"""`solve`: the time grid, the loop, saving, replicas and sharding."""
