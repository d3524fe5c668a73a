"""One reader for tables as people have them: CSV in any dialect, or JSON records."""
