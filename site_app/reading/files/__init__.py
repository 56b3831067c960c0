"""From a file of any supported format, or a frame, to a `Table`."""
