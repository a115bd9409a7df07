# The hooks call the Makefile, so they use the same versions of the tools as CI does.
repos:
  - repo: local
    hooks:
      - id: format
        name: make format
        entry: make format
        language: system
        types: [python]
        pass_filenames: false
      - id: lint
        name: make lint
        entry: make lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
