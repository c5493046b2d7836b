"""Plant mistakes in the package, one at a time, and see whether the tests notice."""
