"""Models, data and readers that the example programs share."""
