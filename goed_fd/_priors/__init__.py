"""What is known of the unknowns before any data. A new prior goes here, beside `modal.py`."""
