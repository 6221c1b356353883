"""The web page: static files, and the examples that it offers."""
