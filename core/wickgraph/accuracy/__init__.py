"""From a reduction and its rows to answers that are right to their stated error."""
