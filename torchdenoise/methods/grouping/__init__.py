"""Joint filtering of similar patches: match, gather, filter, aggregate."""
