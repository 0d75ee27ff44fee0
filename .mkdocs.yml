site_name: pdmpjax
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - models.md
  - forced-jumps.md
  - method.md
  - choosing.md
  - gradients.md
  - fitting.md
  - likelihood.md
  - time-series.md
  - events.md
  - rare-events.md
  - networks.md
  - sbml.md
  - results.md
  - catalog.md
  - command-line.md
  - speed.md
  - speed-table.md
  - gpu.md
  - failures.md
  - from-julia.md
  - changelog.md
  - architecture.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            heading_level: 3
            docstring_options:
              warnings: false
