"""All that the coordinator does: weights, intervals, the Strategy and the ServerApp."""
