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
  - Model: docs/model.md
  - The paper, equation by equation: docs/paper.md
  - Antennas: docs/antennas.md
  - Solvers: docs/solvers.md
  - Several users: docs/users.md
  - Actuators: docs/actuators.md
  - What composes: docs/combinations.md
  - Upper bound: docs/bound.md
  - Warm starts: docs/warm-starts.md
  - Comparing starts: docs/compare.md
  - Shipped weights: checkpoints/README.md
  - Scenarios: docs/scenarios.md
  - Files: docs/files.md
  - Results: docs/results.md
  - Studies: docs/studies.md
  - Clusters: docs/clusters.md
  - Benchmarks: docs/benchmarks.md
  - Reproduction: docs/reproduction.md
  - Architecture: docs/architecture.md
  - The compiler: docs/compiler.md
  - Contributing: CONTRIBUTING.md
  - Reference: docs/reference.md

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
