"""From a config to a table: the HJB equation, its methods, and the grid that is served."""
