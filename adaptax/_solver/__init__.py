"""The solver's loop around the steps, with its `stopping` rule and what it has to `report`."""
