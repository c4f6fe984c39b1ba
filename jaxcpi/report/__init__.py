"""A result as JSON, terminal text, HTML and plots."""
