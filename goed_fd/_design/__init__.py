"""From a criterion to a `Design`, and its files."""
