"""The loop's steps: a `momentum` method's, those of the other `phases`, and their `dispatch`."""
