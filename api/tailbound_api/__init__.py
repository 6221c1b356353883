"""The ways in: REST routes, web page and command line."""
