"""One reproduction per paper."""
