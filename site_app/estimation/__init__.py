"""From one site's rows to its estimates, its briefing or its terms of the sum."""
