"""Summaries: made in one pass, merged, and solved without the rows."""
