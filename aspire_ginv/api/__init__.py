"""The Python interface. Users import these names from `aspire_ginv` itself."""
