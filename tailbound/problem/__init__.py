"""From a problem document to a checked problem."""
