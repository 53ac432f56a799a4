site_name: mlpricing
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 2
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Experiments:
      - experiments.md
      - report.md
      - backtest.md
      - grids.md
      - changing.md
      - python.md
  - Data:
      - files.md
      - init.md
      - data.md
      - history.md
      - derive.md
  - Models:
      - models.md
      - copula.md
      - estimators.md
      - forecast.md
      - shock.md
  - Prices:
      - premium.md
      - plans.md
      - tariff.md
      - rate_review.md
      - groups.md
  - Production:
      - quoting.md
      - production.md
      - retraining.md
      - team.md
  - Reference:
      - commands.md
      - keys.md
      - api.md
      - problems.md
      - benchmarks.md
      - sources.md
      - walkthrough.md
