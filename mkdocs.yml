site_name: hybrid-likelihood
site_dir: output/site
use_directory_urls: false  # so that it opens from the disk
theme: {name: readthedocs, highlightjs: false}
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/satellite.md
      - tutorials/ground.md
      - tutorials/galaxies.md
      - tutorials/forecast.md
      - tutorials/gradients.md
  - Uses:
      - real-data.md
      - channels.md
      - foregrounds.md
      - ground.md
      - galaxies.md
      - likelihood.md
      - simulations.md
      - forecasts.md
  - Reference:
      - commands.md
      - settings.md
      - inputs.md
      - tables.md
      - conventions.md
      - file-format.md
      - api.md
  - Background:
      - method.md
      - validation.md
      - performance.md
      - architecture.md
