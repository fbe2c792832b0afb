"""Showing runs and results: the terminal, the dashboard page, the report and its charts."""
