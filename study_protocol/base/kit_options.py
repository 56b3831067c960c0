"""Name the libraries that a kit holds only on request. The command line reads this at start-up."""

# Each option of `veilsurv kit --with`, and its libraries as pip names them.
KIT_OPTIONS = {
    "parquet": ("pyarrow",),
    "privacy": ("opendp",),
    "forest": ("scikit-learn", "scikit-survival"),
}
