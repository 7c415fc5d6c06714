site_name: zerovar
site_description: Control variates for MCMC
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            heading_level: 3
            filters: ["!^_"]
nav:
  - Overview: index.md
  - Get started:
      - tutorial.md
      - install.md
      - samplers.md
  - Use it:
      - results.md
      - refine.md
      - bayes-factors.md
      - publishing.md
      - checks.md
      - command.md
      - large.md
  - Choose a method:
      - methods.md
      - gradient-free.md
      - further.md
  - Understand it:
      - how-it-works.md
      - dense-blocks.md
      - benchmarks.md
  - reference.md
