"""Experiments that measure veilsurv. Run each from the checkout: python -m experiments.NAME."""
