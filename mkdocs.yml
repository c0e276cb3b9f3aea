site_name: safemesh
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false  # nothing is fetched, when the site is built or read
  palette: { primary: teal }
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/tree]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            separate_signature: true

nav:
  - Home: index.md
  - tutorial.md
  - How-to guides:
      - your-own-network.md
      - synthesis.md
      - filters.md
      - training.md
      - your-own-plant-and-learner.md
      - simulators.md
      - equipment.md
      - deployment.md
  - Reference:
      - commands.md
      - python.md
      - network-files.md
      - certificates.md
      - fault-files.md
      - runs.md
      - links.md
      - glossary.md
  - Explanation:
      - guarantees.md
      - lookahead.md
      - method.md
      - admm.md
      - architecture.md
      - performance.md
      - experiments.md
  - Development:
      - contributing.md
      - testing.md
