"""All that sees participant rows: reading, models, summaries, the policy and the ClientApp."""
