"""From files of any format to typed columns."""
