"""A group's own record, weighed by its credibility, on top of another model."""
