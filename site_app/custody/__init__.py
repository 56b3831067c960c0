"""A site's folder, policy and ledger, and what they let leave."""
