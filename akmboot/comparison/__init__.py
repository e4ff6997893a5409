"""Other estimators from the papers, to set beside the bootstrap's."""
