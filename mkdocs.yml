site_name: tfhazards_sm
site_description: Smooth low-rank hazards on two time scales
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - formula.md
  - uncertainty.md
  - comparing.md
  - cohorts.md
  - answers.md
  - staffing.md
  - files.md
  - mathematics.md
  - paper.md
  - benchmarks.md
  - file-format.md
  - architecture.md
  - api.md
