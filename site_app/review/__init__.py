"""Checks of a site's data and models. They stay at the site."""
