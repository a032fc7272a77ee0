site_name: torch-bdl
site_description: A Pyro MCMC kernel for posteriors with several modes
theme:
  name: readthedocs
nav:
  - index.md
  - from-nuts.md
  - analysis.md
  - stopping.md
  - report.md
  - models.md
  - networks.md
  - likelihoods.md
  - shipping.md
  - network-mcmc.md
  - examples.md
  - checkpoints.md
  - hardware.md
  - method.md
  - paper.md
  - performance.md
  - reference.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
