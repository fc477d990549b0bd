site_name: jaxglmm
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
hooks: [docs/hooks.py]
extra_css: [site.css]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warnings: false}
nav:
  - Start:
      - index.md
      - tutorial.md
      - lme4.md
  - Recipes:
      - Trials and medicine: recipes/medicine.md
      - Ecology and breeding: recipes/ecology.md
      - Psychology and education: recipes/psychology.md
      - sports.md
      - value-added.md
  - Fitting:
      - models.md
      - families.md
      - awkward-families.md
      - several-predictors.md
      - covariance.md
      - effect-distributions.md
      - methods.md
      - warnings.md
  - After the fit:
      - inference.md
      - means.md
      - checking.md
      - prediction.md
      - plots.md
      - resampling.md
      - saving.md
      - differentiation.md
  - Size and speed:
      - large-models.md
      - gpu.md
      - performance.md
  - Reference:
      - reference.md
      - api.md
      - glossary.md
      - accuracy.md
      - limitations.md
  - For maintainers:
      - mathematics.md
      - architecture.md
      - testing.md
