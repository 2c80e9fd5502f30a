# `make docs` copies the pages to build/pages, and builds the site from there.
site_name: pmprofile
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false  # so that the site opens from a disk, with no server
exclude_docs: |
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:  # with --strict, each warning fails the build
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # keeps λ, as GitHub does

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      execute: false
      cache: false
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            merge_init_into_class: true
            filters: ["!^_"]
            show_source: false
            show_bases: false
            show_root_toc_entry: false

nav:
  - Home: README.md
  - Guide:
      - docs/models.md
      - docs/noise.md
      - docs/dosing.md
      - docs/populations.md
      - docs/petab.md
      - docs/results.md
      - docs/predicting.md
      - docs/warnings.md
      - docs/migrating.md
  - Notebooks:
      - notebooks/1_quick_start.ipynb
      - notebooks/2_fitzhugh_nagumo.ipynb
      - notebooks/3_across_lambda.ipynb
      - notebooks/4_epidemic.ipynb
      - notebooks/5_theophylline.ipynb
      - notebooks/6_petab.ipynb
      - notebooks/7_noise.ipynb
  - Background:
      - docs/method.md
      - docs/lambda-and-knots.md
      - docs/limits.md
      - docs/studies.md
      - docs/speed.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/storage.md
      - docs/architecture.md
