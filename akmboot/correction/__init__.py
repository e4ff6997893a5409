"""The bias of every moment in every group, from one set of columns (AZ Algorithm 1)."""
