"""What sites and the coordinator agree on: the study, grid, estimands, roster and messages."""
