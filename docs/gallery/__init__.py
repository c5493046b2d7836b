"""Draws docs/gallery.md and the README's picture. `make gallery` runs it."""
