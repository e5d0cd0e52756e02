site_name: pminfluence
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Reading the results: index.md
  - From a model to a decision: tutorial.md
  - Your own question: question.md
  - Comparing models: comparing.md
  - The page: page.md
  - Coming from R, statsmodels or ArviZ: coming-from.md
  - Your own model: own-models.md
  - The posterior: posterior.md
  - Series and processes: series.md
  - Families: families.md
  - Formulas, censoring and weights: data.md
  - Group effects: groups.md
  - Methods: methods.md
  - How often the verdicts are right: verdicts.md
  - The papers: papers.md
  - Command line and files: command-line.md
  - API: api.md
  - Reference: reference.md
  - Performance: performance.md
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
