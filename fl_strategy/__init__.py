"""All that the coordinator does: weights, intervals, the Strategy and the ServerApp."""

from study_protocol.base.offline import silence_flower

silence_flower()  # before any module here can import it
