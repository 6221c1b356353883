"""Results, plans and frontiers as text, HTML, frames, figures and files. Labels stay text."""
