"""Running across machines: the coordinator's folder and run, and a site's service."""
