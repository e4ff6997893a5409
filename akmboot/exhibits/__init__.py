"""What a reader sees: the terminal's tables, LaTeX, figures and the report. All come from the result tables."""
