"""Starting Flower: the in-process grid, the simulation runtime, and a real SuperLink or node."""

from study_protocol.base.offline import silence_flower

silence_flower()  # before any module here can import it
