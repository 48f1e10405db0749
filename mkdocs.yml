site_name: jaxvol
site_description: A differentiable volatility engine in JAX
exclude_docs: tools/
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - guides/best-model.md
      - guides/nightly-risk.md
      - guides/your-own-model.md
  - Models:
      - choosing-a-model.md
      - panel.md
      - garch.md
      - beyond-garch.md
      - lasso.md
      - network-garch.md
      - network-logarch.md
      - clusterwise.md
      - nar-garch.md
      - your-own-model.md
  - Data:
      - input-files.md
      - tables.md
      - realized-measures.md
      - networks.md
  - Working with models:
      - backtesting.md
      - evaluation.md
      - risk.md
      - reports.md
      - research.md
      - saving.md
      - gpus-and-clusters.md
      - coming-from-arch.md
  - About:
      - benchmarks.md
      - architecture.md
      - engine.md
  - Reference:
      - reference/functions.md
      - reference/models.md
      - reference/results.md
      - reference/commands.md
      - reference/data.md
      - reference/evaluation.md
      - reference/networks.md
      - reference/plots.md
      - reference/clusterwise.md
      - reference/lasso.md
      - reference/nar.md
      - reference/network_garch.md
      - reference/extending.md
      - reference/protocol.md
