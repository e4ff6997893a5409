"""From files, or a table in memory, to usable rows with integer identifiers."""
