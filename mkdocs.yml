site_name: pminfluence
theme:
  name: readthedocs
  highlightjs: false
nav:
  - From a model to a decision: tutorial.md
  - Reading a report: index.md
  - What an all-clear promises: all-clear.md
  - Your questions:
      - Rows, groups or people: rows.md
      - Priors and the likelihood: assumptions.md
      - Your own claim: question.md
      - Comparing models: comparing.md
      - Your own model: own-models.md
      - The page: page.md
  - The papers' regressions:
      - Regressions and their mode: regression.md
      - Formulas, censoring and weights: data.md
      - Families: families.md
      - The papers: papers.md
  - Reference:
      - Command line and files: command-line.md
      - Methods: methods.md
      - Accuracy: verdicts.md
      - Speed: performance.md
      - API: api.md
      - Functions: reference.md
      - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
