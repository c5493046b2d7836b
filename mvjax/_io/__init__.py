"""Tables in; results and checkpoints out."""
