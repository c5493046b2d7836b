"""What an H100 would run, read from XLA's compiler without the device. docs/gpu.md explains it."""
