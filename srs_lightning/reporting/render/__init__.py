"""Rendering tables and plots as HTML, terminal text, Markdown, CSV and LaTeX."""
