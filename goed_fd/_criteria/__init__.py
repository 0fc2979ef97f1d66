"""The design criteria, and the methods that reduce them to small matrices."""
