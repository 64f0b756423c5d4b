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
nav:
  - Start: index.md
  - tutorial.md
  - Guide:
      - constraints.md
      - feasibility.md
      - new-rows.md
      - tensorboard.md
      - integrations.md
      - trainers.md
      - checkpoints.md
      - domains.md
      - cspa.md
      - applications.md
      - cooper.md
      - faq.md
  - Gallery:
      - gallery/five-limits.md
      - gallery/intervals.md
      - gallery/selective.md
      - gallery/held-out.md
      - gallery/fairness.md
      - gallery/which-limit.md
      - gallery/recall.md
      - gallery/pruning.md
      - gallery/language-model.md
      - gallery/policy.md
      - gallery/physics.md
      - gallery/rows.md
      - gallery/portfolio.md
      - gallery/metric-svm.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/several-limits.md
      - benchmarks/fine-tuning.md
      - benchmarks/language-model.md
      - benchmarks/problems.md
      - benchmarks/decisions.md
      - benchmarks/verdicts.md
      - benchmarks/repairs.md
      - benchmarks/new-rows.md
      - benchmarks/step-cost.md
      - benchmarks/portfolios.md
      - benchmarks/paper.md
  - Reference:
      - rules.md
      - paper.md
      - api.md
      - CHANGELOG.md
      - CONTRIBUTING.md
