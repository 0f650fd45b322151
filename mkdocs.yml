site_name: grasp-numpyro
site_description: Bayesian regression with grouped predictors under the GRASP prior, in NumPyro

theme:
  name: readthedocs

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - installing.md
  - tutorial.md
  - Tasks:
      - fitting.md
      - formulas.md
      - smooths.md
      - random-effects.md
      - families.md
      - Survival times: survival.md
      - treatment.md
      - priors.md
      - overlap.md
      - wide.md
      - summaries.md
      - comparing.md
      - selection.md
      - composing.md
      - sklearn.md
      - saving.md
      - running.md
      - scale.md
      - from-r.md
  - Method:
      - model.md
      - sampler.md
      - prior-analysis.md
      - proposal.md
      - validation.md
  - Results:
      - performance.md
      - reproduction.md
      - data.md
  - api.md
  - developing.md
