"""Finding modes with few evaluations. Arrays have the point as their first axis."""
