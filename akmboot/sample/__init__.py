"""From usable rows to the estimation sample: pooling, connected sets, pruning, and an order that is fast to work in."""
