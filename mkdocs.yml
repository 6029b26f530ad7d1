site_name: torchsr
site_description: Cognitive-map agents at population scale
use_directory_urls: false # so that site/index.html can be read without a server

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # read the source, and import nothing
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            line_length: 80

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/successor.md
      - tutorials/population.md
      - tutorials/memory.md
  - Guides:
      - Step by step:
          - run-an-experiment.md
          - fit-your-animals.md
          - learn-a-graph.md
      - By topic:
          - training.md
          - worlds.md
          - tasks.md
          - compare.md
          - watching.md
          - gymnasium.md
          - gpu.md
  - Models:
      - models.md
      - memories.md
      - graphs.md
      - active-inference.md
      - ddc.md
      - contexts.md
      - pairings.md
  - Fitting:
      - tables.md
      - choices.md
      - checks-and-groups.md
      - readouts.md
  - Papers:
      - russek2017.md
      - vertes2019.md
      - sanders2020.md
      - vandemaele2024.md
      - dhtm.md
  - Reference:
      - modules.md
      - settings.md
      - run-folder.md
      - benchmarks.md
      - glossary.md
      - Python API:
          - api/index.md
          - api/running.md
          - api/plot.md
          - api/worlds.md
          - api/agents.md
          - api/memories.md
          - api/fitting.md
          - api/graphs.md
          - api/ddc.md
          - api/remapping.md
          - api/extending.md
  - Contributing:
      - extending.md
      - kernels.md
      - architecture.md
