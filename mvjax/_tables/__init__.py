"""Users' files in, data for `fit` out.

A file that can be read in two ways is refused, with the option that settles it. An error about a
cell names its row and column. Nothing in a file is ever executed.
"""
