"""What a study compiles to: its grid, its layout of curves and its quantities."""
