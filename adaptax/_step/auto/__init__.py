"""The method that also learns a metric. See docs/auto.md."""
