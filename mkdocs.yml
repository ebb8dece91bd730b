site_name: almostexact
site_description: Causal inference by almost-exact matching
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true
nav:
  - Start: index.md
  - tutorial.md
  - Worked studies: [study-cohort.md, study-training.md, study-survey.md]
  - Guides:
      - balanced.md
      - outcomes.md
      - arms-and-pairs.md
      - paper.md
      - choosing.md
      - warnings.md
      - reading.md
      - saved-studies.md
      - scale.md
  - Other packages: [matchit.md, other-packages.md]
  - Background: [method.md, inference.md, benchmarks.md, reproduction.md, reproduction-results.md]
  - Reference: [reference.md, api.md]
  - architecture.md
