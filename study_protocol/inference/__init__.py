"""From the sites' summaries and sums to the result. Any party can compute it."""
