site_name: mogptk_mohsm
site_dir: output/site
theme:
  name: material
  font: false
hooks: [docs/build_site.py]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn}
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/build_site.py:BorrowedMethods]
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Guides: [data.md, fitting.md, seasons.md, effects.md, adapting.md, delays.md, performance.md, migrating.md]
  - Evidence: [gaps.md, field.md, results.md, paper.md, sources.md]
  - Notebooks:
      - notebooks/1_quick_start.md
      - notebooks/2_synthetic.md
      - notebooks/3_gonu.md
      - notebooks/4_eeg.md
      - notebooks/5_why_the_published_kernel_fails.md
      - notebooks/6_calm_and_storm.md
      - notebooks/7_quasars.md
      - notebooks/8_a_well.md
      - notebooks/9_two_seasons.md
  - Reference: [api.md, reference.md, kernel.md, code.md]
