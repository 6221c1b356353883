"""Values and cuts at a point, from a table or a sample."""
