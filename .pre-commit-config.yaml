# The checks of `make lint`, from the project's own environment.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import layers
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
