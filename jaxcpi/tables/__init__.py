"""From a file or a frame to a table: formats, dialects, kinds of columns and limits."""
