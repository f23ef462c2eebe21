# The tools of `make lint`, which also installs them, so that their versions are set in pyproject.toml alone.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^aiida_kcwedus/.*\.py$
        pass_filenames: false
      - id: lint-imports
        name: imports point down
        entry: .venv/bin/lint-imports
        language: system
        files: ^aiida_kcwedus/.*\.py$
        pass_filenames: false
      - id: no-pseudopotentials
        name: no pseudopotentials
        entry: Pseudopotentials have licences of their own and are not committed.
        language: fail
        files: (?i)\.(upf|psp8|psml)$
