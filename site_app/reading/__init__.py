"""The one path from a user's file or frame to validated cohorts. docs/data.md states its rules."""

from site_app.reading.choices import describe_mapping
from site_app.reading.coding import check_coding, check_unit, stated_unit
from site_app.reading.files.opening import Data
from site_app.reading.mapping import SiteMapping
from site_app.reading.selectors import categories_of, narrowed
from site_app.reading.sites import (
    EVERY_SITE,
    is_private_source,
    read_federation,
    read_numbered,
    read_site,
    selected_rows,
    settle_mapping,
    settle_privately,
    sites_in,
)
from site_app.reading.subjects import subject_file

__all__ = [
    "EVERY_SITE",
    "Data",
    "SiteMapping",
    "categories_of",
    "check_coding",
    "check_unit",
    "describe_mapping",
    "is_private_source",
    "narrowed",
    "read_federation",
    "read_numbered",
    "read_site",
    "selected_rows",
    "settle_mapping",
    "settle_privately",
    "sites_in",
    "stated_unit",
    "subject_file",
]
