"""From YAML, or a mapping, to a validated and frozen `Config`. Nothing here imports a numerical library."""
