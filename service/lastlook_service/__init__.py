"""The online service: routes, model registry and books. Not public."""
