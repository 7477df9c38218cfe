"""Plain values as text, CSV, LaTeX and curves. Nothing here knows the results that it shows."""
