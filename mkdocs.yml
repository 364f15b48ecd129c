site_name: dsim
site_description: "Differentiable simulation on JAX: unbiased gradients with honest error bars"
use_directory_urls: false # so that site/index.html works without a server

nav:
  - Getting started: index.md
  - Guide:
      - Writing models: models.md
      - Running models: usage.md
      - Results: results.md
      - Estimators: estimators.md
      - Distributions: distributions.md
      - Scaling: scaling.md
      - Known limits: limits.md
  - Topics:
      - Quantiles: quantiles.md
      - Markov chains: chains.md
      - Second derivatives: hessians.md
      - Optimisation: optimisation.md
      - Options and Greeks: finance.md
  - Background:
      - Performance: performance.md
      - Sources and departures: papers.md
      - Extending dsim: extending.md
      - Internals: internals.md
  - API reference:
      - dsim: api/dsim.md
      - dsim.samplers: api/samplers.md
      - dsim.estimators: api/estimators.md
      - dsim.optim: api/optim.md
      - dsim.models: api/models.md

# In strict mode each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/api/complete.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-svg.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
