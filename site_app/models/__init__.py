"""The nuisance models: event and censoring survival, propensity and density ratio."""
