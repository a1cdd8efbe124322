site_name: cgjax
site_description: Nonlinear conjugate gradient and quasi-Newton solvers for JAX
site_dir: site
use_directory_urls: false
hooks: [docs/site/hooks.py]
watch: [cgjax, examples, README.md]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /source/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site/extra.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search:
      separator: '[\s\-,:;()=."`]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - install.md
      - tutorial.md
      - choosing.md
  - Your own code:
      - troubleshooting.md
      - recipes.md
      - examples.md
      - migrating.md
      - upgrading.md
  - Any solve:
      - api.md
      - statuses.md
      - float32.md
      - preconditioning.md
  - Kinds of problem:
      - constraints.md
      - fitting.md
      - roots.md
      - manifolds.md
      - sparsity.md
      - warm-starts.md
  - Working with JAX:
      - derivatives.md
      - devices.md
      - optax.md
  - Research:
      - methods.md
      - reproduction.md
      - extending.md
      - algorithms.md
      - trust-region.md
      - performance.md
  - Reference:
      - reference/cgjax.md
      - reference/directions.md
      - reference/linesearch.md
      - reference/manifolds.md
  - Project:
      - architecture.md
      - xla.md
      - source/CONTRIBUTING.md
