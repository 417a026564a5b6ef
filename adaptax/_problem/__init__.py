"""What is to be minimised: the objective, its bounds and its penalty."""
