"""What compiled loops are made of. Nothing here knows about workers or firms."""
