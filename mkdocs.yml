site_name: botorch_dkn
site_description: Reuse past experiments in BoTorch and Ax.
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Overview: index.md
  - Guides:
      - Tune a model in Ax: ax.md
      - Use the prior in a BoTorch script: botorch.md
      - Commission a fleet from nothing: fleet.md
  - Topics:
      - Runs: runs.md
      - Search spaces: spaces.md
      - Constraints and context: constraints.md
      - Conditions: conditions.md
      - Early stopping: early-stopping.md
      - The answer, and when to stop: stopping.md
      - Tables: data.md
      - Details for Ax: ax-details.md
      - Details for BoTorch: botorch-details.md
      - Optuna: optuna.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Method: method.md
      - Training: training.md
      - Benchmarks: benchmarks.md
      - Files and compatibility: file-format.md
      - API reference: api.md
      - Code map: contributing.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            docstring_options: { warn_missing_types: false }
