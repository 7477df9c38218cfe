"""The built-in families. Each is written as a user's is, as its formula."""
