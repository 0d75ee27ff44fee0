site_name: pdmpjax
theme: readthedocs
nav:
  - Start: [index.md, tutorial.md, gallery.md, from-julia.md]
  - Model: [models.md, forced-jumps.md, networks.md, sbml.md, catalog.md]
  - Simulate:
      [results.md, steady-states.md, rare-events.md, gradients.md, command-line.md, failures.md]
  - Fit: [fitting.md, likelihood.md, time-series.md, events.md, tables.md]
  - Tune: [method.md, choosing.md, speed.md, scale.md, gpu.md]
  - Look up:
      [reference.md, changelog.md, formats.md, benchmarks.md, speed-table.md, architecture.md]
validation:
  anchors: warn
  links:
    not_found: info  # the notebooks lie outside the site, and a test checks every target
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
