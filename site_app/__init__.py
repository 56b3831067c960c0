"""All that sees participant rows: reading, models, summaries, the policy and the ClientApp."""

from study_protocol.base.offline import silence_flower

silence_flower()  # before any module here can import it
