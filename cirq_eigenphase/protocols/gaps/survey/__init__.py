"""Measuring gaps until they are as precise as asked."""
