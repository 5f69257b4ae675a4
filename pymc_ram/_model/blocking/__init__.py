"""Reading a model for its conditionally independent groups, and choosing its blocks."""
