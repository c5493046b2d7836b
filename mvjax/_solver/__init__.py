"""From a model and a key to paths. `docs/contributing.md` draws a call's way through it."""
