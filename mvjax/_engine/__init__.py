"""`solve`: the time grid, the loop, saving, replicas and sharding.

`walk` is the only way along the time grid. It takes x0 down to a `State`, follows a `Route` of
stops, and brings the particles up again. Its pace is one `lax.scan`, or `stretches` driven from
Python, between which watchers draw progress and write checkpoints. The pace never changes the
noise. A CPU takes whole steps one by one, in `stepping`, and a GPU takes them in `windows`.
"""
