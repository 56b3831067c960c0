"""Build and check a kit: a folder that runs a site with no network and no administrator."""
