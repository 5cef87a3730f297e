# The hooks use the tools of `pip install -e ".[dev]"`, so they agree with `.ci/run`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: lint-imports
        name: import rules
        entry: lint-imports
        language: system
        files: ^eeg_tokenizer/.*\.py$
        pass_filenames: false
