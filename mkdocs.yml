# The manual as a site: `zensical build --strict`, or `zensical serve`.
site_name: smoothmean
site_dir: build/site
use_directory_urls: false # so that the site can be read straight from the disk

theme:
  font: false # nothing is fetched from other hosts
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - Guide:
      - guide/mean.md
      - guide/tables.md
      - guide/streams.md
      - guide/experiments.md
      - guide/choosing.md
      - guide/training.md
      - guide/senders.md
      - guide/gradients.md
      - guide/limits.md
  - Reference:
      - reference/api.md
      - reference/inputs.md
      - reference/dask.md
      - reference/pytorch.md
      - reference/devices.md
      - reference/mathematics.md
      - reference/summary-format.md
      - reference/upgrading.md
  - Evidence:
      - evidence/speed.md
      - evidence/accuracy.md
      - evidence/learning.md
      - evidence/benchmarks.md
  - Development:
      - development/contributing.md
      - development/architecture.md

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: public
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
