"""A result as words, tables, figures and one HTML page."""
