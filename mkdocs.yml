# The manual as a site. `mkdocs build --strict` checks it, and `mkdocs serve` shows it.
site_name: combo
site_description: Train HMM speech recognisers in PyTorch, and combine them
site_dir: build/manual
use_directory_urls: false # so that the pages can also be opened as files

theme:
  name: readthedocs # It comes with MkDocs.
  highlightjs: false # That script is on another host. Pygments colours the code at build time.
  navigation_depth: 3

extra_css: [manual.css]
hooks:
  - scripts/manual/api_page.py
  - scripts/manual/keys_page.py
  - scripts/manual/outside_files.py

# A strict build fails on any warning.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - toc: {permalink: "#"}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual/griffe_extensions.py]
            allow_inspection: false # The source is read and never imported, so k2 is not needed.
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Starting:
      - Installing and first steps: getting-started.md
      - Tutorial: tutorial.md
      - Results: results.md
  - Guides for your recordings:
      - own-data.md
      - audio.md
      - spelling.md
      - vocabulary.md
      - new-words.md
      - recordings.md
      - speakers.md
      - drafts.md
      - outputs.md
      - alignment.md
      - scoring.md
      - search.md
      - untranscribed.md
      - transcribe-next.md
      - small-models.md
      - sharing.md
  - Guides for research:
      - runs.md
      - hydra.md
      - comparing.md
      - python.md
      - recogniser.md
      - fine-tuning.md
      - training-loop.md
      - extending.md
      - other-models.md
      - fusion.md
      - k2.md
      - gpu.md
      - performance.md
  - Methods:
      - configuration.md
      - pretrained.md
      - hybrid.md
      - best.md
      - combining.md
      - discriminative.md
      - features.md
      - feature-bootstrap.md
      - tandem.md
      - bagging.md
      - exponential.md
      - word-graph.md
  - Reference:
      - glossary.md
      - keys.md
      - api.md
      - corpus-formats.md
      - architecture.md
      - changelog.md
