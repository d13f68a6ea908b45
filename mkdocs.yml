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
  - Guides: [tutorial.md, results.md, responses.md, mixed.md, covariances.md, scales.md, random-effects.md, relatives.md, other-tools.md]
  - Research guides: [sweeps.md, kernel-tutorial.md, extending.md, truncated.md, long-runs.md]
  - Methods: [model.md, methods.md, em.md, samplers.md, integrals.md, hard-cases.md, studies.md, benchmarks.md]
  - Reference: [data.md, files.md, guesses.md, details.md, answers.md, warnings.md, command.md, formats.md, reference.md]
  - Development: [architecture.md]
