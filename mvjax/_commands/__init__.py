"""What the shell runs: the `mvjax` command, its self-test, and the paper's experiments."""
