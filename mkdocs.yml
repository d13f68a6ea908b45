site_name: torchprobit
strict: true
use_directory_urls: false
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }
theme: { name: readthedocs, highlightjs: false }
extra_css: [manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - l2m4m:LaTeX2MathMLExtension
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_docstring_examples: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            # One entry may describe several arguments.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

nav:
  - index.md
  - Fitting: [tutorial.md, other-tools.md, data.md, files.md, guesses.md, responses.md, mixed.md, covariances.md, scales.md, random-effects.md, relatives.md, results.md, warnings.md]
  - Running: [command.md, sweeps.md, long-runs.md]
  - Research: [methods.md, samplers.md, kernel-tutorial.md, extending.md, truncated.md, studies.md]
  - benchmarks.md
  - architecture.md
  - reference.md
