site_name: mvjax
theme: readthedocs
exclude_docs: |
  *.py
  *.pyc
nav:
  - index.md
  - gallery.md
  - migrating.md
  - models.md
  - states.md
  - paths.md
  - selection.md
  - walls.md
  - interactions.md
  - noise.md
  - schemes.md
  - adaptive.md
  - own-schemes.md
  - expectations.md
  - rare-events.md
  - control.md
  - accuracy.md
  - warnings.md
  - debugging.md
  - guards.md
  - diagnostics.md
  - theorems.md
  - fitting.md
  - data-files.md
  - speed.md
  - gpu.md
  - scaling.md
  - commands.md
  - benchmarks.md
  - api.md
  - contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            filters: ["!^_"]
