"""Published data files as scenarios. Each importer returns an `Imported`."""
