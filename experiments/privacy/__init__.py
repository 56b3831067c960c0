"""What a coordinator or a source can learn, measured on synthetic federations."""
