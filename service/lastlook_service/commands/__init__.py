"""The commands that need only the service. Each imports heavy libraries only when it runs."""
