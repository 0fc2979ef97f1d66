"""The candidates: where they are, what they read, how noisy they are, and the sheets that list them."""
