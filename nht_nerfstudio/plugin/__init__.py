"""All that nerfstudio calls. config.yml names these modules, so their paths never change."""
