"""From bytes to objects and back: results, checkpoints, and users' tables of data."""
