site_name: torchcsa
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/site_hooks.py]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
nav:
  - Start: index.md
  - Coming from Cooper: cooper.md
  - Guide:
      - constraints.md
      - feasibility.md
      - tensorboard.md
      - integrations.md
      - checkpoints.md
      - domains.md
      - applications.md
      - faq.md
  - Gallery:
      - gallery/fairness.md
      - gallery/recall.md
      - gallery/pruning.md
      - gallery/language-model.md
      - gallery/physics.md
      - gallery/rows.md
      - gallery/portfolio.md
      - gallery/metric-svm.md
  - Reference:
      - rules.md
      - paper.md
      - benchmarks.md
      - api.md
      - CONTRIBUTING.md
