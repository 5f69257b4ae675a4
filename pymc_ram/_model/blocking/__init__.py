"""`auto_blocks`: reading a model for its groups, and choosing its steps."""
