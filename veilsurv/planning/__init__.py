"""`veilsurv plan`: how a study would perform, from simulated trials of a design."""
