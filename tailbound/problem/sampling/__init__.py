"""Weighted samples in which rare events appear often."""
