"""Text for people: the iteration table and the reason why a solve stopped."""
