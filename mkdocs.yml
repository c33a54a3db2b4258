site_name: VoiceGrad
site_dir: build/docs
use_directory_urls: false # so that the site opens from the disk
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme: { name: material, font: false }
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [tables, pymdownx.superfences, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
nav:
  - index.md
  - Guides: [convert.md, voices.md, videos-and-people.md, live.md, demo.md, browser.md, publish.md, train.md, research.md]
  - The model: [method.md, quality.md, speed.md, Model card: card.md]
  - Reference: [api.md, commands.md, recipes.md, inputs.md]
  - contributing.md
  - changelog.md
