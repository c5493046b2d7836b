"""Probability laws and Lévy measures.

The classes that users make hold parameters and check them. The rest of the package asks about a
law through the functions of `interface`, which take any object with a `sample(key)`, and about a
Lévy measure through its `Source`. No law here chooses its own random bits for a run.
"""
