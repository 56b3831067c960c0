"""The one path from a user's file or frame to validated cohorts. docs/data.md states its rules."""

from site_app.reading.cohorts import read_federation, read_site, selected_rows, sites_in
from site_app.reading.formats import Data
from site_app.reading.mapping import SiteMapping

__all__ = ["Data", "SiteMapping", "read_federation", "read_site", "selected_rows", "sites_in"]
