"""The entry points: from what a user passes to what the layers below take."""
