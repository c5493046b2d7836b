"""What a user writes: a model, its laws and Lévy measures, and its calls on `mu`."""
