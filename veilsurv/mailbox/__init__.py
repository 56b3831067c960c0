"""The protocol's messages as files in a shared or mailed folder, a step at a time."""
