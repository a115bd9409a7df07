site_name: ratorch
# The site opens from the disk, and asks no other host for anything.
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}
extra_css: [site.css]
hooks: [docs/site_layout.py]
validation: {omitted_files: warn, anchors: warn, absolute_links: warn}

# The paths are those of the repository: see the hook.
nav:
  - Overview: README.md
  - Tutorials:
      - docs/tutorials/first-link.md
      - docs/tutorials/own-paper.md
      - docs/tutorials/warm-start.md
      - docs/tutorials/ray-traced.md
  - How-to guides:
      - docs/how-to/solve.md
      - docs/how-to/pytorch.md
      - docs/how-to/gpu.md
      - docs/how-to/several-users.md
      - docs/how-to/custom-objective.md
      - docs/how-to/propagation-model.md
      - docs/how-to/antennas.md
      - docs/how-to/actuators.md
      - docs/how-to/moving-arrays.md
      - docs/how-to/warm-starts.md
      - docs/how-to/compare.md
      - docs/how-to/studies.md
      - docs/how-to/clusters.md
  - Explanations:
      - docs/explanation/model.md
      - docs/explanation/paper.md
      - docs/explanation/search.md
      - docs/explanation/bound.md
      - docs/explanation/reproduction.md
  - Reference:
      - docs/reference/scenarios.md
      - docs/reference/studies.md
      - docs/reference/recipes.md
      - docs/reference/files.md
      - docs/reference/patterns.md
      - docs/reference/results.md
      - docs/reference/commands.md
      - docs/reference/api.md
      - docs/reference/combinations.md
      - docs/reference/benchmarks.md
      - Shipped networks: checkpoints/README.md
      - docs/reference/glossary.md
  - Development:
      - docs/architecture.md
      - docs/explanation/compiler.md
      - CONTRIBUTING.md

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_layout.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: [load, with_values]
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
