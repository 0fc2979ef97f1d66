"""The public classes and functions: they check arguments, call down and wrap results."""
